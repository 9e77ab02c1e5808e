"""`python -m lovcli` is the `lovcli` command."""

from lovcli.cli.app import main

if __name__ == "__main__":
    main()
