"""Marks are vols or mids that the user gave in place of bids and asks.

Each becomes a quote whose bid and ask lie one tolerance of vol to either side of it, so every later
step treats it as it treats any quote.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.localvol.arbitrage import arbitrages
from lovcli.localvol.black import black_price, black_vega, implied_vol
from lovcli.localvol.fit.first_carry import given_carry
from lovcli.localvol.fit.stages import fit_chain
from lovcli.localvol.long_carry import given_for_ever, long_carry, through_forwards
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import HALF_TICK, Quotes, Vanillas
from lovcli.market.chain import Chain, ChainFacts
from lovcli.market.curves import Carry
from lovcli.market.parity import forwards
from lovcli.market.settings import WIDEST_SPREAD, FilterSettings
from lovcli.readers.chain import cleaning
from lovcli.readers.chain.valuation import FARTHEST_SPOT
from lovcli.readers.tables.headers import listed

_POINT = 0.01
# In vol points. Vols are smooth but for their rounding, while a mid is anywhere in its spread.
_VOL_TOLERANCE, _MID_TOLERANCE = 0.1, 0.5
_MOST_DEVIATIONS = 4.0  # further from the forward, the PDE's error in vol exceeds the tolerance
_INTRINSIC_ERROR = 0.005  # of the intrinsic value: about a half-spread deep in the money
_FLOAT_ERROR = 1e-9  # of the spot, so that rounding in Black's formula is no arbitrage
_SAME_FORWARD = 1e-4  # relative: the rounding of a forward that is written to five digits
# Limits on the log-gap between the given spot and the one that the forwards extrapolate back to.
# A higher one has no real cause. A lower one may be a dividend that was not given, which can be a
# whole year's at once.
_MOST_RISE, _NOTABLE_FALL, _MOST_FALL = 0.01, 0.02, 0.1
_UNSTEADY_CARRY = 0.05  # a year: how far the first period's carry may be from the later ones'


def with_marks_as_quotes(chain: Chain, tolerance: float | None, filters: FilterSettings) -> Chain:
    """Return the chain with a band of `tolerance`, in vol points, around each of its marks."""
    tolerance = tolerance or (_MID_TOLERANCE if "mid" in chain.quotes else _VOL_TOLERANCE)
    facts, quotes = chain.facts.model_copy(update={"vol_tolerance": tolerance}), chain.quotes
    if "mid" in quotes:
        quotes = _widened(quotes, facts, tolerance * _POINT)
    if chain.vols is None:
        return replace(chain, facts=facts, quotes=quotes)
    carry, source = _carry_of(chain.vols, quotes, facts)
    rows = _priced(chain.vols, carry, tolerance * _POINT)
    if quotes.empty:  # otherwise the vols take over where the filtered quotes end
        chain = replace(chain, warnings=(*chain.warnings, *_check_first_forward(rows, facts)))
        any_spread = filters.model_copy(update={"max_spread": WIDEST_SPREAD})
        rows = cleaning.reject_filtered(rows, facts, any_spread)
    if len(kept := cleaning.kept(rows).filter([*quotes, "implied_vol", "forward", "discount"])):
        quotes = pd.concat([quotes, kept])
        chain = replace(chain, understood=chain.understood | {"forwards of the vols": source})
    elif quotes.empty:
        tally = ", ".join(f"{n} {reason}" for reason, n in rows.reason.value_counts().items())
        raise InputError(f"No vol can be used ({tally}). Check --date, --spot and the filters.")
    dropped = rows.loc[rows.reason != cleaning.KEPT, chain.rejected.columns]
    quotes = quotes.sort_values(["t", "type", "strike"], ignore_index=True)
    return replace(chain, facts=facts, quotes=quotes, rejected=pd.concat([chain.rejected, dropped]))


def _widened(quotes: pd.DataFrame, facts: ChainFacts, tolerance: float) -> pd.DataFrame:
    """Put a band around each mid, which is no finer than its rounding however small the vega."""
    prices = Quotes.from_frame(quotes, american=False)
    options, carry = prices.options, given_carry(facts, prices)
    by_parity = pd.DataFrame(forwards(quotes).items(), columns=["t", "forward"], dtype=float)
    carry = through_forwards(carry, by_parity[by_parity.forward > 0])
    vega = np.nan_to_num(black_vega(carry, options, implied_vol(carry, options, prices.mid)))
    intrinsic = options.payoff(np.array([carry.spot]))[:, 0]
    band = np.maximum(tolerance * vega, np.maximum(_INTRINSIC_ERROR * intrinsic, HALF_TICK))
    band *= quotes["mid"].notna()
    return quotes.assign(bid=quotes.bid - band, ask=quotes.ask + band)


def _carry_of(vols: pd.DataFrame, quotes: pd.DataFrame, facts: ChainFacts) -> tuple[Carry, str]:
    """Return the carry at which the vols are prices, and in words where it comes from."""
    given = cleaning.kept(vols)[["t", "forward", "discount"]]
    if facts.rates:
        given = given.assign(discount=np.nan)
    spread = given.groupby("t").std() / given.groupby("t").mean()
    if (spread > _SAME_FORWARD).any(axis=None):
        expiry = vols.expiry[vols.t == spread.max(axis=1).idxmax()].iloc[0]
        raise InputError(f"The vols of {expiry} have several forwards or discounts. Give one.")
    is_far = np.abs(np.log(given.forward / facts.spot)) > np.log(FARTHEST_SPOT * (1 + given.t))
    if is_far.any():
        raise InputError(
            f"The spot is {facts.spot:g}, but the vols have a forward of "
            f"{given.forward[is_far].iloc[0]:g}. Correct --spot, or give forwards as prices."
        )
    if len(quotes) and len(given):
        # Only a fit tells the listed options' carry, and the vols must not change it.
        prices = Quotes.from_frame(quotes, (quotes.exercise == "american").to_numpy())
        fit = fit_chain(facts, prices, LocalVolSettings(attribution=False), imply_carry=True)
        carry = long_carry(fit.model.carry, facts, prices, None)[0]
        forward = rate = "the chain's own carry"
    elif len(given) and facts.zero_rate(1.0) is None and given.discount.isna().all():
        raise InputError(
            "Vols do not tell the rate. Pass --rate or --rates, or give each expiry's discount "
            "factor in a column called discount."
        )
    else:
        carry = given_for_ever(facts)
        rate = "the given curve" if facts.rates else f"a rate of {facts.rate or 0:.2%}"
        paid = ["the given dividends"] * bool(facts.dividends)
        paid += [f"a yield of {facts.dividend_yield:.2%}"] if facts.dividend_yield else []
        forward = f"the spot, the rate and {' and '.join(paid) or 'no dividends'}"
    forward = "the file" if given.forward.notna().any() else forward
    rate = "the file" if given.discount.notna().any() else rate
    carry = through_forwards(carry, given, after=max(quotes.t, default=0.0))
    return carry, f"from {forward}; discounting from {rate}"


def _check_first_forward(rows: pd.DataFrame, facts: ChainFacts) -> list[str]:
    """Refuse forwards that start from another spot, as an earlier day's do, or return a warning.

    With g(t) the log of the discounted forward over the one that the given carry has, the `jump`
    from the spot is g(0), on the line through the first and the last expiry.
    """
    if (marks := cleaning.kept(rows).groupby("t")[["forward", "discount"]].first()).empty:
        return []
    t, given = marks.index.to_numpy(float), given_for_ever(facts)
    # Discounted, since the rate may be known only from the file.
    gaps = np.log(marks.prod(axis=1).to_numpy() / (given.forward(t) * given.discount(t)))
    jump = gaps[0] - t[0] * (gaps[-1] - gaps[0]) / (t[-1] - t[0] or 1.0)
    excess = np.sign(jump) * max(abs(jump) - _UNSTEADY_CARRY * t[0], 0.0)
    message = (
        f"The vols' forwards start from a spot of about {facts.spot * np.exp(jump):.4g}, not "
        f"{facts.spot:g}. Correct --spot, give any --dividends, or give today's forward prices."
    )
    if not -_MOST_FALL <= excess <= _MOST_RISE:
        raise InputError(message)
    message += " The gap is priced as a dividend, spread over the days to the first expiry."
    return [message] if excess < -_NOTABLE_FALL else []


def _priced(vols: pd.DataFrame, carry: Carry, tolerance: float) -> pd.DataFrame:
    """Give each vol the option that is out of the money, and its prices at the band's edges.

    A forward delta Δ is N(d₁) for a call and N(d₁) − 1 for a put, so K = F·exp(σ²T/2 − d₁·σ√T).
    """
    t, vol, delta = (vols[name].to_numpy(float) for name in ("t", "implied_vol", "delta"))
    t, vol = t.clip(1e-9), vol.clip(1e-9)  # such rows are rejected already
    forward, deviation = carry.forward(t), vol * np.sqrt(t)
    at_delta = np.where(delta == 0, 0.0, deviation * (deviation / 2 - ndtri(delta % 1)))
    strike = vols.strike.fillna(pd.Series(forward * np.exp(at_delta), vols.index))
    type = np.where(strike < forward, "put", "call")
    rows = vols.assign(strike=strike, type=type, forward=forward, discount=carry.discount(t))
    options = Vanillas.from_frame(rows.assign(t=t), american=False)
    edges = (np.maximum(vol - tolerance, vol / 2), vol + tolerance)
    rows["bid"], rows["ask"] = (black_price(carry, options, edge) for edge in edges)
    is_far = np.abs(np.log(strike / forward)) > _MOST_DEVIATIONS * deviation
    rows = cleaning.reject(rows, "far_out", is_far)

    # Where a call and a put of one strike have a vol each, that of the one out of the money counts.
    live = cleaning.kept(rows.assign(strike=strike.round(8), is_other=vols.type != type))
    live = live.sort_values("is_other", kind="stable")
    ranges = live.groupby(["t", "strike", "is_other"]).implied_vol.transform(np.ptp)
    if (ranges > tolerance).any():
        row = live.iloc[int(ranges.argmax())]
        raise InputError(
            f"The vols give {row.expiry} at a strike of {row.strike:g} more than once, and they "
            f"differ: see line {row.line}. Keep one table of vols in a file."
        )
    is_repeat = live.duplicated(["t", "strike"]).reindex(rows.index, fill_value=False)
    return cleaning.reject(rows, "duplicate", is_repeat)


def vol_errors(marks: pd.DataFrame, carry: Carry, prices: Floats, tolerance: float) -> Floats:
    """Return the model's vol less each mark's, in vol points.

    A mid may have no vol, so its error is the share of its band times the `tolerance`.
    """
    quotes = Quotes.from_frame(marks, american=False)
    given = marks.reindex(columns=["implied_vol"]).to_numpy(float)[:, 0]
    errors = (implied_vol(carry, quotes.options, prices) - given) / _POINT
    by_band = tolerance * (prices - quotes.mid) / quotes.half_spread
    return np.where(np.isnan(errors), by_band, errors)


def named_arbitrages(marks: pd.DataFrame, carry: Carry) -> list[str]:
    """Describe each arbitrage among the vols as they were written, or among the mids' bands."""
    quotes = Quotes.from_frame(marks, (marks.exercise == "american").to_numpy())
    vols = marks.reindex(columns=["implied_vol"]).to_numpy(float)[:, 0]
    exact, is_vol = black_price(carry, quotes.options, vols), ~np.isnan(vols)
    noise = _FLOAT_ERROR * carry.spot
    bid, ask = np.where(is_vol, [exact - noise, exact + noise], [quotes.bid, quotes.ask])
    named = []
    for kind, rows in arbitrages(carry, replace(quotes, bid=bid, ask=ask)):
        first, last = marks.iloc[rows[0]], marks.iloc[rows[-1]]
        strikes = np.unique(quotes.options.strike[rows[: -1 if kind == "calendar" else None]])
        against = f" against {last.expiry}" if kind == "calendar" else ""
        named.append(
            f"a {kind} on {first.expiry} (T = {first.t:.3f}){against}, at "
            f"{listed((f'{strike:.5g}' for strike in strikes), most=5)}"
        )
    return named
