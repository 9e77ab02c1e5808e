"""Today's prices of any trades, with their standard errors and the bias of the time steps."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.engine.batches import sample_in_rounds
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error, seeded
from lovcli.localvol.greeks.from_pde import book_prices
from lovcli.localvol.pde.grids import Timeline
from lovcli.localvol.pde.prices import REFINEMENT, assemble_prices
from lovcli.pricing.monte_carlo import Payments, batch_sizes, draw_paths
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.scenario import TODAY
from lovcli.pricing.trades import Trades, grouped, on_one_name, simulation_dates
from lovcli.pricing.values import Part, Values, values
from lovcli.products.product import Product
from lovcli.progress import report

# A round has this multiple of `pricing.paths`, since payoffs are noisier than a vanilla's shift.
ROUND_SIZE = 4
MAX_ROUNDS = 16  # which leave a quarter of one round's error
# Rounds are added until the standard error is under this share of the price or, for a contract
# worth little, under a basis point of its notional.
_PRICE_TOLERANCE, _NOTIONAL_TOLERANCE = 0.0025, 1e-4
# Sixteen years of daily steps. Twice as many as any more would not fit the memory of one batch.
_MOST_STEPS_TO_HALVE = 4096
# In standard errors. Rounds are added while a step bias that is over its aim lies between the two.
# Noise alone passes the second in about one row of a thousand.
_SUSPECTED, _CERTAIN, _MAX_BIAS_ROUNDS = 2.0, 4.0, 4


class Prices(NamedTuple):
    """Figures for one of each of the trades."""

    trades: Trades
    table: pd.DataFrame
    """By the book's row: the prices under local vol and under the model, with their errors."""
    replicates: Floats
    """The model's prices before any floor: (replicates, trades). A listed option's are alike."""
    payments: Payments


def price_contracts(contracts: Sequence[Product], pricer_for: PricerFactory) -> pd.DataFrame:
    """The table of `prices` for contracts on one underlying."""
    groups = grouped(*on_one_name(contracts, pricer_for))
    return pd.concat([prices(trades).table for trades in groups]).sort_index()


def prices(trades: Trades, paying: Collection[int] = (), max_rounds: int | None = None) -> Prices:
    """The prices of one of `grouped`'s groups, and the payments of the rows in `paying`.

    A basket is simulated under the model alone, so its `lv_price` here is the model's.
    """
    is_paying = np.isin(trades.rows, list(paying))
    if trades.is_listed.all():
        table = _listed_prices(trades)
        replicates = np.tile(table["lov_price"], (N_REPLICATES, 1))
        payments = _listed_payments(trades, is_paying) if is_paying.any() else {}
        return Prices(trades, table, replicates, payments)

    # A price without early exercise takes the same paths, as a further trade.
    europeans = {n: c.as_european for n, c in enumerate(trades.contracts) if c.as_european}
    rows = np.append(trades.rows, trades.rows[list(europeans)])
    both = replace(trades, rows=rows, contracts=[*trades.contracts, *europeans.values()])
    is_paying = np.append(is_paying, np.zeros(len(europeans), bool))
    parts, payments = _price_parts(both, is_paying, max_rounds or MAX_ROUNDS)
    n_trades, replicates = len(trades), parts.sum(axis=0)
    lv_price, lv_error = mean_and_error(parts[: Part.SHIFT, :, :n_trades].sum(axis=0))
    price, error = mean_and_error(replicates[:, :n_trades])
    european = price.copy()
    european[list(europeans)] = replicates[:, n_trades:].mean(axis=0)
    # Noise must not take a price below the least that the contract can pay, or its European price.
    least = [contract.least_value for contract in trades.contracts]
    european, lv_price = np.maximum([european, lv_price], least)
    floored = np.maximum(price, european)
    table = _table(trades, european, lv_price, lv_error, floored, error, floored > price)
    return Prices(trades, table, replicates[:, :n_trades], payments)


def price_aim(price: Floats, notional: Floats) -> Floats:
    """The standard error that is sought."""
    return np.asarray(np.maximum(_PRICE_TOLERANCE * np.abs(price), _NOTIONAL_TOLERANCE * notional))


def _listed_prices(trades: Trades) -> pd.DataFrame:
    """By the pricer of the chain's own options, which can also learn a better exercise rule."""
    pricer, options = trades.pricer, trades.options(trades.is_listed)
    local_vol = pricer.grid.local_vol
    swept = book_prices(local_vol, options, REFINEMENT)[options.american]
    local = assemble_prices(local_vol, options, swept)
    model = pricer.prices(options, local)
    exact = np.zeros(len(trades))
    table = _table(
        trades, model.european, local.price, exact, model.price, model.std_error, model.raised
    )
    if pricer.settings.upper_bound:
        return table.assign(upper_bound=model.upper_bound, upper_std_error=model.upper_std_error)
    return table


def _listed_payments(trades: Trades, paying: Flags) -> Payments:
    """Their prices sample no payoff. These do, so a short option gets more steps, as exotics do."""
    grid = trades.pricer.grid
    dates = np.union1d(grid.timeline.times[1:].round(12), simulation_dates(trades.contracts))
    finer = grid.with_dates(Timeline.through(dates, grid.local_vol.carry))
    return _round(trades.on_grids(lambda _: finer), 0, np.zeros_like(trades.parts), paying).payments


def _price_parts(trades: Trades, paying: Flags, max_rounds: int) -> tuple[Floats, Payments]:
    """The parts (parts, replicates, trades), and the payments on the first round's paths."""
    payments = Payments()

    def sample(number: int, wanted: Flags) -> Floats:
        report(number, max_rounds, "rounds of paths for prices, at most")
        sampled = _round(trades, number, wanted, paying & (number == 0))
        payments.update(sampled.payments)
        return np.asarray(sampled.parts[0])

    def too_noisy(n_rounds: int, parts: Floats) -> Flags:
        lv_price, lv_error = mean_and_error(parts[: Part.SHIFT].sum(axis=0))
        price, error = mean_and_error(parts.sum(axis=0))
        lv_aim, aim = price_aim(np.array([lv_price, price]), trades.notionals)
        noisy = np.zeros_like(trades.parts)
        noisy[Part.REMAINDER] = trades.sharing_paths((error > aim) | (lv_error > lv_aim))
        shift_matters = mean_and_error(parts[Part.SHIFT])[1] > aim / 2
        noisy[Part.SHIFT] = trades.sharing_paths((error > aim) & shift_matters)
        return noisy

    return sample_in_rounds(trades.parts, sample, too_noisy, max_rounds), payments


def _round(trades: Trades, number: int, wanted: Flags, paying: Flags) -> Values:
    generator = seeded(trades.pricer.seed, Stream.SOBOL, number)
    paths = draw_paths(trades, ROUND_SIZE * trades.pricer.settings.paths, generator)
    return values(trades, [TODAY], paths, wanted, paying)


def _table(
    trades: Trades,
    european: Floats,
    lv_price: Floats,
    lv_error: Floats,
    price: Floats,
    error: Floats,
    floored: Flags,
) -> pd.DataFrame:
    columns = {
        "european_price": european,
        "lv_price": lv_price,
        "lv_std_error": lv_error,
        "lov_price": price,
        "std_error": error,
        "early_exercise_premium": price - european,
        "floored": floored,
    }
    return pd.DataFrame(columns, trades.rows)


class StepBias(NamedTuple):
    """Each is (trades,). Figures are NaN for a listed option, and for a life of too many steps."""

    bias: Floats
    """The price less its limit with ever shorter steps, in money."""
    std_error: Floats
    is_over_aim: Flags
    """Whether it is larger than the aim, and too large to be noise."""


def step_bias(trades: Trades, aims: Floats) -> StepBias:
    """The error that the time steps leave in each price. `aims` are the errors to be tolerated.

    Log-Euler steps of length h err by about c·h. So with P(h) the price on the same Brownian paths,

        bias = 2·(P(h) − P(h/2)).
    """
    (bias, error), most = np.full((2, len(trades)), np.nan), _MOST_STEPS_TO_HALVE
    n_steps = trades.pricer.grid.timeline.index(np.array([c.t for c in trades.contracts]))
    if (judged := ~trades.is_listed & (n_steps <= most)).any():
        coarse = trades.only(judged).on_grids(
            lambda grid: grid.with_dates(
                Timeline(grid.timeline.times[: most + 1], grid.timeline.dividends[:most])
            )
        )
        bias[judged], error[judged] = mean_and_error(_bias_replicates(coarse, aims[judged]))
    return StepBias(bias + 0.0, error, np.abs(bias) > np.maximum(aims, _CERTAIN * error))


def _bias_replicates(coarse: Trades, aims: Floats) -> Floats:
    pricer = coarse.pricer
    fine = coarse.on_grids(lambda grid: grid.halved(like=pricer.grid))
    n_paths = batch_sizes(fine, pricer.settings.paths)[0]

    def sample(number: int, chosen: Flags) -> Floats:
        report(number, _MAX_BIAS_ROUNDS, "rounds of paths for the step bias, at most")
        wanted, totals = coarse.parts & ~Part.SOLVED.alone & chosen, []
        for trades in coarse, fine:
            paths = draw_paths(trades, n_paths, seeded(pricer.seed, Stream.STEP_BIAS, number))
            totals.append(values(trades, [TODAY], paths, wanted).total[0])
        return np.asarray(2 * (totals[0] - totals[1]))

    def is_undecided(n_rounds: int, replicates: Floats) -> Flags:
        bias, error = np.abs(mean_and_error(replicates))
        return np.asarray(
            (bias > np.maximum(aims, _SUSPECTED * error)) & (bias <= _CERTAIN * error)
        )

    is_simulated = (coarse.parts & ~Part.SOLVED.alone).any(axis=0) & ~coarse.is_certain
    return sample_in_rounds(is_simulated, sample, is_undecided, _MAX_BIAS_ROUNDS)
