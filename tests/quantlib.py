"""QuantLib as the independent pricer."""

import numpy as np
import QuantLib as ql  # noqa: N813

TODAY = ql.Date(15, 9, 2025)
DAY_COUNT = ql.Actual365Fixed()


def date_at(t):
    return TODAY + round(t * 365)


def flat_process(spot, rate, vol, dividend_yield=0.0):
    ql.Settings.instance().evaluationDate = TODAY
    rates, yields = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, DAY_COUNT))
        for level in (rate, dividend_yield)
    )
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAY_COUNT)
    )
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), yields, rates, vols)


def exported_process(surface, curve):
    """A process from localvol.parquet and curve.parquet alone."""
    ql.Settings.instance().evaluationDate = TODAY
    spot = curve["forward"].iloc[0]
    dates = [date_at(t) for t in curve["t"]]
    rates, yields = (
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, list(discounts), DAY_COUNT))
        for discounts in (curve["discount"], curve["discount"] * curve["forward"] / spot)
    )
    grid = surface.pivot(index="spot", columns="t", values="local_vol")
    local = ql.FixedLocalVolSurface(
        TODAY, list(grid.columns), list(grid.index), ql.Matrix(grid.to_numpy().tolist()), DAY_COUNT
    )
    local.enableExtrapolation()
    # The Black vol only sets the width of QuantLib's grid, so it is generous.
    width = 2 * float(np.median(grid.iloc[np.searchsorted(grid.index, spot)]))
    black = ql.BlackConstantVol(TODAY, ql.NullCalendar(), width, DAY_COUNT)
    return ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        yields,
        rates,
        ql.BlackVolTermStructureHandle(black),
        ql.LocalVolTermStructureHandle(local),
    )


def payoff(sign, strike):
    return ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, float(strike))


def exercise(t, american=False):
    return ql.AmericanExercise(TODAY, date_at(t)) if american else ql.EuropeanExercise(date_at(t))


def vanilla(t, strike, sign, american, engine):
    option = ql.VanillaOption(payoff(sign, strike), exercise(t, american))
    option.setPricingEngine(engine)
    return option


def finite_differences(process, n_steps, n_nodes):
    return ql.FdBlackScholesVanillaEngine(
        process, n_steps, n_nodes, 0, ql.FdmSchemeDesc.Douglas(), True
    )
