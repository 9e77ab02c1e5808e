"""The `lovcli` command, and `python -m lovcli`."""


def main() -> None:
    try:
        from lovcli.cli import app
    except KeyboardInterrupt:  # nothing has been done yet, and no handler is in place
        raise SystemExit(130) from None
    app.main()


if __name__ == "__main__":
    main()
