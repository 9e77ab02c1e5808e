"""How a function becomes a command: its shared options, its exit status and its --help."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any

from typer import Typer
from typer.core import TyperCommand

from lovcli.cli.exits import exit_statuses
from lovcli.cli.options import MAIN, PANELS


def add_command(app: Typer, function: Callable[..., int | None], *examples: str) -> None:
    """Each parameter of `function` that is a dataclass becomes an option for each of its fields.

    What it returns is the exit status. `examples` are what follows the command's name.
    """
    own = signature(function).parameters
    groups: dict[str, Any] = {
        name: x.annotation for name, x in own.items() if is_dataclass(x.annotation)
    }
    fields = {name: signature(group).parameters for name, group in groups.items()}

    @wraps(function)
    def command(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(field) for field in fields[name]})
        with exit_statuses():
            raise SystemExit(function(**given) or 0)

    flat = [
        parameter.replace(kind=Parameter.KEYWORD_ONLY)
        for name in own
        for parameter in (fields[name].values() if name in fields else [own[name]])
    ]
    command.__dict__["__signature__"] = Signature(flat)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    lines = (f"lovcli {function.__name__} {example}" for example in examples)
    app.command(cls=_Command, epilog="\n".join(lines))(command)


class _Command(TyperCommand):
    """Typer's own panels come only with its boxes, which would also wrap and colour its errors."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str, list[tuple[str, str]]] = {name: [] for name in ("Arguments", *PANELS)}
        for parameter in self.get_params(ctx):
            is_argument = parameter.param_type_name == "argument"
            panel = "Arguments" if is_argument else getattr(parameter, "rich_help_panel", None)
            if record := parameter.get_help_record(ctx):
                panels[panel or MAIN].append(record)
        for name, records in panels.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """An example is not wrapped, so that it can be copied."""
        examples = (self.epilog or "").splitlines()
        with formatter.section("Examples" if examples[1:] else "Example"):
            formatter.write("".join(f"  {example}\n" for example in examples))
