"""Prices and Greeks of the user's own contracts, under local vol and under the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lovcli.arrays import Floats, Indices
from lovcli.engine.device import to_numpy
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import Paths, draw_shocks, simulate
from lovcli.localvol.greeks import Greeks, pde_greeks
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.contract import BARRIERS, Contract
from lovcli.pricing.controls import Controls, block_controls, controlled_shift
from lovcli.pricing.exotic_pricer import price_exotics
from lovcli.pricing.pricer import Pricer, PricerFactory
from lovcli.pricing.scenarios import Scenarios

# The simulated part of a vanilla's price is small and smooth, so a wide bump costs no accuracy.
_VANILLA_SPOT_BUMP = 0.02
# A shift under this share of the spot moves no delta by more than about 0.0005.
_NEGLIGIBLE_SHIFT = 5e-5
_ONE = {"lv_price": 1.0, "lov_price": 1.0} | dict.fromkeys(
    ("lv_std_error", "std_error", *Greeks._fields), 0.0
)


@dataclass(frozen=True)
class Parts:
    """Each contract is a vanilla, an exotic, or a barrier's share times its European vanilla."""

    vanilla_rows: Indices
    vanillas: Vanillas
    exotic_rows: Indices
    exotics: list[Contract]

    @classmethod
    def of(cls, contracts: Sequence[Contract]) -> "Parts":
        products = np.array([contract.product for contract in contracts])
        vanilla_rows = np.flatnonzero(np.isin(products, ("vanilla", *BARRIERS)))
        exotic_rows = np.flatnonzero(products != "vanilla")
        exotics = [contracts[row] for row in exotic_rows.tolist()]
        return cls(
            vanilla_rows, Vanillas.from_contracts(contracts)[vanilla_rows], exotic_rows, exotics
        )


@torch.no_grad()
def price_book(
    contracts: Sequence[Contract], local_vol: LocalVol, pricer_for: PricerFactory
) -> pd.DataFrame:
    """A row a contract: both prices with their standard errors, and the model's Greeks."""
    parts = Parts.of(contracts)
    vanilla = exotic = pd.DataFrame(_ONE, index=range(len(contracts)))
    if len(parts.vanillas):
        priced = _price_vanillas(parts.vanillas, pricer_for(parts.vanillas.t))
        vanilla = _placed(priced, parts.vanilla_rows, vanilla)
    if parts.exotics:
        exotic = _placed(
            price_exotics(parts.exotics, local_vol, pricer_for), parts.exotic_rows, exotic
        )

    book = _product(vanilla, exotic)
    is_vanilla = np.array([contract.product == "vanilla" for contract in contracts])
    european = vanilla.get("european_price", book["lov_price"]).where(is_vanilla, book["lov_price"])
    book.insert(0, "european_price", european)
    book.insert(5, "early_exercise_premium", book["lov_price"] - european)
    return book.join(vanilla.filter(like="upper_")[is_vanilla])


def _placed(priced: pd.DataFrame, rows: Indices, others: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([priced.set_axis(rows), others[~others.index.isin(rows)]]).sort_index()


def _product(a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    """Prices, errors and Greeks of a·b."""

    def first_order(name: str) -> "pd.Series[float]":
        return a[name] * b["lov_price"] + b[name] * a["lov_price"]

    def error(name: str, price: str) -> Floats:
        return np.hypot((a[name] * b[price]).to_numpy(), (b[name] * a[price]).to_numpy())

    return pd.DataFrame(
        {
            "lv_price": a["lv_price"] * b["lv_price"],
            "lv_std_error": error("lv_std_error", "lv_price"),
            "lov_price": a["lov_price"] * b["lov_price"],
            "std_error": error("std_error", "lov_price"),
            "delta": first_order("delta"),
            "gamma": first_order("gamma") + 2 * a["delta"] * b["delta"],
            "vega": first_order("vega"),
            "theta": first_order("theta"),
        }
    )


def _price_vanillas(options: Vanillas, pricer: Pricer) -> pd.DataFrame:
    """PDE Greeks, plus bumps of the simulated shift from local vol."""
    model, lattice = pricer.model, pricer.lattice
    local, greeks = pde_greeks(lattice.local_vol, options)
    scenarios, shifts = Scenarios(lattice, _VANILLA_SPOT_BUMP), np.zeros((5, len(options)))

    @cache
    def bumped() -> list[Paths]:
        shocks = draw_shocks(model, lattice, pricer.n_side_paths, seeded(pricer.seed, Stream.PRICE))
        return [simulate(model, market, shocks) for market in (lattice, *scenarios.lattices())]

    def bump(rows: Indices, controls: Controls, shift: Tensor) -> None:
        if shift.abs().max() < _NEGLIGIBLE_SHIFT * lattice.grid.spot:
            return
        for position, paths in enumerate(bumped()):
            same_surface = paths.lattice.local_vol is lattice.local_vol
            tables = controls if same_surface else block_controls(paths.lattice, controls.options)
            shifts[position, rows] = to_numpy(
                controlled_shift(tables, paths, model.centred).mean(0)
            )

    found = pricer.prices(options, local, visit=bump)
    table = {
        "european_price": found.european,
        "lv_price": local.price,
        "lv_std_error": np.zeros(len(options)),
        "lov_price": found.price,
        "std_error": found.std_error,
        **dict(zip(Greeks._fields, np.add(greeks, scenarios.greeks(shifts)), strict=True)),
    }
    if pricer.settings.upper_bound:
        table |= {"upper_bound": found.upper_bound, "upper_std_error": found.upper_std_error}
    return pd.DataFrame(table)
