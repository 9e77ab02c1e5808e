"""The contracts whose local-vol price a PDE gives, besides calls and puts."""

from lovcli.arrays import Floats
from lovcli.localvol.backward import ExpiryGrids
from lovcli.localvol.barrier import knock_out
from lovcli.localvol.greeks import Greeks, greeks_on_grids
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas
from lovcli.products.barrier import Barrier

_WORTHLESS = 1e-12  # of the spot


def barrier_share(contract: Barrier, local_vol: LocalVol) -> tuple[Floats, Greeks]:
    """A barrier's local-vol price as a share of its option's, and that share's Greeks: (1,)."""
    value, own = knock_out(local_vol, contract)
    # The same scheme prices the option, so that its error cancels in a small knock-in.
    option, grids = Vanillas.of([contract.option]), ExpiryGrids(local_vol, contract.t)
    worth, whole = greeks_on_grids(local_vol, option, grids)
    worth = worth.clip(min=_WORTHLESS * local_vol.carry.spot)
    share = value / worth
    # The quotient rule, where gamma has a cross term.
    slopes = {
        name: (slope - share * getattr(whole, name)) / worth
        for name, slope in own.columns().items()
    }
    slopes["gamma"] -= 2 * slopes["delta"] * whole.delta / worth
    if contract.knocks_in:
        return 1 - share, Greeks(**{name: -slope for name, slope in slopes.items()})
    return share, Greeks(**slopes)
