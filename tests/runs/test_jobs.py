import datetime as dt
import re
from pathlib import Path

import pytest

from lovcli.errors import InputError
from lovcli.runs.batch import Job, find_jobs, name_jobs
from lovcli.settings import resolve_settings
from tests.runs import toys

DAY = dt.date(2026, 3, 2)


def test_folder_names_are_safe_distinct_and_independent_of_order():
    symbols = ["AMZN", "BRK.B", "BRK/B", "brk b", "..", "../up", "=1+1", "株", "X" * 300]
    jobs = [Job(Path("/a/all.csv"), symbol, DAY) for symbol in symbols]
    jobs += [Job(Path("/a/summary.csv.gz")), Job(Path("/b/summary.csv.gz"))]
    named = name_jobs(jobs)
    assert named["AMZN_2026-03-02"] == jobs[0]
    assert len({name.lower() for name in named}) == len(jobs)
    assert all(re.fullmatch(r"\w[\w-]{0,63}", name, re.ASCII) for name in named)
    assert name_jobs(jobs[::-1]) == named


def test_a_symbol_or_date_in_the_settings_picks_chains_out_of_a_file(chain):
    days = ("2026-03-02", "2026-03-03")
    rows = [row for symbol in "AB" for day in days for row in toys.synthetic_rows(symbol, day)]
    toys.write_chain(chain, rows)
    assert len(find_jobs(chain, resolve_settings())) == 4
    one_day = resolve_settings({"market": {"date": DAY}})
    assert find_jobs(chain, one_day) == [Job(chain, "A", DAY), Job(chain, "B", DAY)]
    with pytest.raises(InputError, match="no chain to run"):
        find_jobs(chain, resolve_settings({"market": {"symbol": "C"}}))
