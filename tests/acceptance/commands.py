"""The command line as a user meets it, called in this process to spare the imports."""

import json

import pandas as pd
from typer.testing import CliRunner

from lovcli.cli.app import app
from tests.support import ROOT

CONFIGS = ROOT / "configs"
SMOKE = ("--config", CONFIGS / "smoke.yaml")
CONTRACTS = ROOT / "sample_data" / "contracts.csv"
KEY = ["expiry", "type", "strike"]


def invoke(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args])


def succeed(*args):
    """The summary of a command that has to end well."""
    result = invoke(*args, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def refusal(*args):
    """The message of a command that has to be refused."""
    result = invoke(*args, "--json")
    assert (result.exit_code, result.stdout) == (2, ""), result.stderr
    assert "Traceback" not in result.stderr
    _, message = result.stderr.split("error: ")
    return message


def setting(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]


def run(chain, run_dir, *args):
    return succeed("run", chain, "--run-dir", run_dir, *args)


def fit_local_vol(chain, run_dir, *args):
    succeed("ingest", chain, "--run-dir", run_dir, *args)
    return succeed("localvol", "--run-dir", run_dir)


def price_book(run_dir, contracts, *args):
    out = run_dir.with_name("priced.csv")
    succeed("price", "--run-dir", run_dir, "--contracts", contracts, "--out", out, *args)
    return pd.read_csv(out)


def write_csv(table, path):
    table.to_csv(path, index=False)
    return path


def prices_of(run_dir):
    return pd.read_csv(run_dir / "prices.csv")


def summary_of(run_dir):
    return json.loads((run_dir / "summary.json").read_text())


def desk_export(market_data):
    """The export gives no dates for two notes and a cliquet, so they are added here."""
    export = pd.read_csv(market_data / "cases" / "books" / "desk_export.csv")
    monitoring = {"T5": "quarterly", "T6": "quarterly", "T7": "monthly"}
    return export.assign(Monitoring=export["TradeID"].map(monitoring))
