"""Cash flows on one path that is written out by hand."""

import math

import pytest
import torch

from tests.products.books import KnownPath
from tests.support import contract

TIMES, SPOTS = (0.0, 0.25, 0.5, 0.75, 1.0), (100.0, 104.0, 120.0, 110.0, 108.0)


class OnePath(KnownPath):
    def spot(self, t):
        return torch.tensor([SPOTS[TIMES.index(t)]])

    def pay(self, amount, t):
        return amount * 0.9**t


@pytest.mark.parametrize(
    ("name", "terms", "paid"),
    [
        ("asian", {}, 10.5),
        ("lookback", {"strike": None}, 8.0),
        ("lookback", {"strike": None, "sign": -1}, 12.0),
        ("lookback", {"strike": 105.0}, 15.0),
        ("up_and_out", {"barrier": 115.0}, 0.0),
        ("up_and_in", {"barrier": 115.0}, 8.0),
        ("down_and_out", {"barrier": 99.0}, 8.0),
        ("range_accrual", {"lower": 105.0, "upper": 115.0}, 0.5),
        ("corridor_variance", {"lower": 102.0, "upper": 105.0}, math.log(120 / 104) ** 2),
    ],
)
def test_on_closes(name, terms, paid):
    cash = contract(name, 1.0, closes=TIMES[1:], **terms).cash_flows(OnePath())
    assert cash.item() == pytest.approx(0.9 * paid, rel=1e-4)
