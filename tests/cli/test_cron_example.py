"""The script in docs/cron.md, run as it is printed there."""

import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from tests.runs import toys


@pytest.fixture
def nightly(tmp_path):
    script = re.search(r"```sh\n(.*?)```", (toys.ROOT / "docs/cron.md").read_text(), re.DOTALL)[1]
    command = f'#!/bin/sh\nexec "{sys.executable}" -m "$MODULE" "$@"\n'
    for name, text in (("nightly.sh", script), ("lovcli", command)):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)

    def nightly(date, min_inside, *book, module="tests.runs.toys", spot=100.0):
        chain = toys.write_chain(
            tmp_path / f"{date}.csv", toys.synthetic_rows(date=date, spot=spot)
        )
        env = {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "PYTHONPATH": str(toys.ROOT),
            "MODULE": module,
            "MIN_INSIDE": str(min_inside),
        }
        args = ["nightly.sh", chain, tmp_path / "my runs", *book]
        return subprocess.run(args, env=os.environ | env, capture_output=True, text=True)

    return nightly


@pytest.mark.slow
def test_the_nightly_script_follows_good_fits_and_speaks_only_of_bad_ones(nightly, tmp_path):
    runs = tmp_path / "my runs"
    for date in ("2026-03-02", "2026-03-03"):
        good = nightly(date, min_inside=0.8)
        assert (good.returncode, good.stdout, good.stderr) == (0, "", "")
        assert (runs / "latest").resolve().name == date
    assert json.loads((runs / "2026-03-03.json").read_text())["calibrate"]["warm"]

    repeated = nightly("2026-03-03", min_inside=0.95)
    assert repeated.returncode == 3
    assert "calibrate: up to date" in repeated.stderr
    assert "min_inside" in repeated.stderr


@pytest.mark.slow
def test_the_nightly_script_marks_hedges_and_explains_a_book(nightly, tmp_path, save):
    book = save(
        "product,type,strike,expiry,quantity\nvanilla,call,100,2026-06-18,100\n", "book.csv"
    )
    days = pd.bdate_range("2026-01-26", "2026-03-02").date
    closes = save(pd.DataFrame({"date": days, "close": [99, 101] * 12 + [99, 100]}), "closes.csv")
    for date, spot in (("2026-03-02", 100.0), ("2026-03-03", 102.0)):
        done = nightly(date, 0.8, book, closes, module="lovcli", spot=spot)
        assert (done.returncode, done.stdout, done.stderr) == (0, "", "")

    def table(name):
        return pd.read_csv(tmp_path / "my runs" / f"2026-03-{name}.csv")

    change = table("03.marks")["value"] - table("02.marks")["value"]
    assert table("03.pnl")["pnl"].item() == pytest.approx(change.item(), abs=0.02)
    assert set(table("03.hedge")["product"]) == {"vanilla", "stock"}
