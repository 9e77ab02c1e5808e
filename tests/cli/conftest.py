import pytest
from typer.testing import CliRunner

from lovcli.cli.app import app
from tests.runs.fixtures import chain, run_dir, swap_step, toy_steps  # noqa: F401


@pytest.fixture
def lovcli(toy_steps, run_dir):  # noqa: F811
    """Call a command on the run directory, in this process."""
    return lambda *args: CliRunner().invoke(app, [*map(str, args), "--run-dir", str(run_dir)])
