"""The constants that give a model's weights their meaning."""

from dataclasses import dataclass

from lovcli.engine.settings import POSITIVITY_BOUND, SENSITIVITY_CEILING


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """A checkpoint saves these beside its weights, so the defaults may change between releases."""

    time_knots: tuple[float, ...] = (0.0, (1 / 3) ** 1.5, (2 / 3) ** 1.5, 1.0)
    """As shares of the time to the last expiry."""
    spot_knots: tuple[float, ...] = (-2.0, -1.0, 0.0, 1.0, 2.0)
    """In standard deviations of log-spot at the last expiry."""
    offset_knots: tuple[float, ...] = (-3.5, -2.0, -1.0, -0.45, 0.0, 0.45, 1.0, 2.0, 3.5)
    """Of log(level / spot), in the distance that the spot typically covers within its memory."""
    hidden_units: int = 64
    network_ceiling: float = SENSITIVITY_CEILING
    amplitude_bound: float = POSITIVITY_BOUND
    corridor_reach: float = 2.0
    """Standard deviations that the corridors span each way, unless the settings give it."""
    guyon_corridor_reach: float = 5.0
    """Nothing centres Guyon's model, so an average stuck in an outer corridor would distort it."""
    adjustment_knots: tuple[float, ...] = tuple(half / 2 for half in range(-6, 7))
    """Of the uncentred model's local part, in standard deviations of log-spot on each date."""
    adjustment_unit: float = 0.1
    """Adam moves every parameter at about one rate, and that part moves prices far more than ℓ."""
    least_vol_share: float = 0.4
    """Of `pdv`: how far a rising spot can lower the vol."""
    ratio_limit: float = 20.0
    """Of `pdv`: the multiple of the local variance at which a path's variance is softly capped."""
