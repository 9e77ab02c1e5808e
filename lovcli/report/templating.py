"""The Jinja environment that every page shares."""

from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from lovcli.report.figures.plot import THEME
from lovcli.report.formats import counted, harmless, money, number, share, text, unit_price
from lovcli.report.positions import RISKS


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped, since symbols and file names come from outside."""
    return _environment().get_template(template).render(values)


def render_with_charts(template: str, **values: Any) -> str:
    """For a template that ends with charts.html, which holds all that drawing needs."""
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    return render(template, theme=THEME, plotly=plotly, **values)


@cache
def _environment() -> Environment:
    """It keeps the templates that it has compiled, which is most of a page's time."""
    environment = Environment(
        loader=PackageLoader("lovcli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        f.__name__: f for f in (counted, money, number, share, text, unit_price)
    }
    environment.globals["RISKS"] = RISKS
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def _as_shown(value: Any) -> Any:
    """Markup is the templates' own, and whatever went into it has been through here."""
    return harmless(value) if isinstance(value, str) and not hasattr(value, "__html__") else value
