"""Today's prices of any trades, with their standard errors, and less the bias of the time steps."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.cores import in_shares
from lovcli.engine.batches import sample_in_rounds
from lovcli.engine.shocks import N_REPLICATES, Stream, mean_and_error, seeded
from lovcli.localvol.greeks.from_pde import book_prices
from lovcli.localvol.pde.grids import Timeline
from lovcli.localvol.pde.prices import REFINEMENT, assemble_prices
from lovcli.pricing.monte_carlo import Payments, draw_paths, is_priced_by_gamma
from lovcli.pricing.pricer import PricerFactory
from lovcli.pricing.scenario import TODAY
from lovcli.pricing.step_bias import has_step_bias, step_biases
from lovcli.pricing.stopping import with_rules
from lovcli.pricing.trades import Trades, grouped, on_one_name, simulation_dates
from lovcli.pricing.values import Part, Values, values
from lovcli.products.product import Product
from lovcli.progress import report

# A round has this multiple of `pricing.paths`, since payoffs are noisier than a shift by gamma.
ROUND_SIZE = 4
MAX_ROUNDS = 16  # which leave a quarter of one round's error
# Rounds are added until the standard error is under this share of the price or, for a contract
# worth little, under a basis point of its notional.
_PRICE_TOLERANCE, _NOTIONAL_TOLERANCE = 0.0025, 1e-4
# A note on one name that no PDE prices has its tolerance cut to this share, or 3 basis points, to
# match those that one does. On several names the extra rounds would take minutes.
_SIMULATED_NOTE_SHARE = 0.12
_FEW_TRADES = 8  # their paths are then most of the work, so the step bias takes a core of its own
# Halving the steps measures their bias to first order. On steep skews that leaves 3 to 5% of it,
# which no number of paths removes, so the standard error takes in this share.
_RESIDUAL_BIAS_SHARE = 0.05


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

    trades = with_rules(trades, is_paying)
    # A price without early exercise takes the same paths, as a further trade.
    europeans = {n: c.as_european for n, c in enumerate(trades.contracts) if c.as_european}
    rows = np.append(trades.rows, trades.rows[list(europeans)])
    baskets = [*trades.baskets, *(trades.baskets[n] for n in europeans if trades.baskets)]
    contracts = [*trades.contracts, *europeans.values()]
    both = replace(trades, rows=rows, contracts=contracts, baskets=baskets)
    is_paying = np.append(is_paying, np.zeros(len(europeans), bool))
    (simulated, biases), payments = _price_parts(both, is_paying, max_rounds or MAX_ROUNDS)
    n_trades, parts = len(trades), simulated - biases
    replicates = parts.sum(axis=0)
    lv_price, lv_error = mean_and_error(parts[: Part.SHIFT, :, :n_trades].sum(axis=0))
    price, error = mean_and_error(replicates[:, :n_trades])
    european = price.copy()
    european[list(europeans)] = replicates[:, n_trades:].mean(axis=0)
    # Noise must not take a price below the least that the contract can pay, nor make a right to
    # end it early a loss to the side that has it.
    least = [contract.least_value for contract in trades.contracts]
    european, lv_price = np.maximum([european, lv_price], least)
    is_callable = [contract.exercise_side < 0 for contract in trades.contracts]
    floored = np.where(is_callable, price.clip(least, european), np.maximum(price, european))
    residual = _RESIDUAL_BIAS_SHARE * biases[..., :n_trades].mean(axis=1)
    lv_error, error = np.hypot([lv_error, error], [residual[Part.REMAINDER], residual.sum(axis=0)])
    table = _table(trades, european, lv_price, lv_error, floored, error, floored != price)
    bias = np.where(has_step_bias(both), mean_and_error(biases.sum(axis=0)), np.nan) + 0.0
    table[["step_bias", "step_bias_std_error"]] = bias[:, :n_trades].T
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
    """The parts and their step biases (2, parts, replicates, trades), and the first payments."""
    payments, pricer = Payments(), trades.pricer
    is_one_name_note = [c.is_note and len(trades.pricers) == 1 for c in trades.contracts]
    at_risk = np.where(is_one_name_note & trades.parts[Part.REMAINDER], _SIMULATED_NOTE_SHARE, 1.0)

    def sample(number: int, wanted: Flags) -> Floats:
        report(number, max_rounds, "rounds of paths for prices, at most")
        generator = seeded(pricer.seed, Stream.STEP_BIAS, number)

        def estimate(is_bias: int) -> Floats:
            if is_bias:
                return step_biases(trades, wanted[1], pricer.settings.paths, generator)
            sampled = _round(trades, number, wanted[0], paying & (number == 0))
            payments.update(sampled.payments)
            return np.asarray(sampled.parts[0])

        # The price is estimated in this process and not in a worker, so its payments are kept.
        if len(trades) < _FEW_TRADES and wanted[1, Part.REMAINDER :].any():
            return np.array(in_shares(lambda share: [*map(estimate, share)], range(2)))
        return np.array([estimate(0), estimate(1)])

    def too_noisy(n_rounds: int, both: Floats) -> Flags:
        parts, noisy = both[0] - both[1], np.zeros((2, *trades.parts.shape), bool)
        errors = mean_and_error(np.moveaxis(both, 2, 0))[1]
        for last in Part.REMAINDER, Part.SHIFT:  # for local vol's price, and then the model's
            price, error = mean_and_error(parts[: last + 1].sum(axis=0))
            aim, own = price_aim(price * at_risk, trades.notionals), errors[:, : last + 1]
            noisy[:, : last + 1] |= (error > aim) & (own >= own.max(axis=(0, 1)) / 2)
        noisy[:, Part.SOLVED] = False
        return np.array([[*map(trades.sharing_paths, flags)] for flags in noisy])

    return sample_in_rounds(np.array([trades.parts] * 2), sample, too_noisy, max_rounds), payments


def _round(trades: Trades, number: int, wanted: Flags, paying: Flags) -> Values:
    generator = seeded(trades.pricer.seed, Stream.SOBOL, number)
    has_raw_payoff = trades.baskets or not all(map(is_priced_by_gamma, trades.contracts))
    paths = draw_paths(
        trades, trades.pricer.settings.paths * (ROUND_SIZE if has_raw_payoff else 1), generator
    )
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
