"""Synthetic days with one thing planted at a time, priced by Black's formula."""

import datetime as dt
import runpy
from functools import cache
from types import SimpleNamespace

import lovcli
from tests.support import SAMPLE

maker = SimpleNamespace(**runpy.run_path(SAMPLE.with_name("make_days.py")))
MONDAY, SPOT = maker.FIRST_DAY, maker.FIRST_SPOT
TUESDAY, WEDNESDAY = (MONDAY + dt.timedelta(days) for days in (1, 2))
NEAR, _, MIDDLE, FAR = map(str, maker.EXPIRIES)
QUICK = {"localvol": {"attribution": False}, "pricing": {"paths": 2048}}


def chain(day=MONDAY, spot=SPOT, **planted):
    """Quoted tightly, so that the fit is the planted market."""
    return maker.chain(day, spot, half_spread=0.01, **planted)


@cache
def model(day=MONDAY, spot=SPOT, **planted):
    return lovcli.fit(chain(day, spot, **planted), QUICK)
