"""The paper followed literally: a dense kernel, the network on every path, in-sample LSMC.

`python -m benchmarks.literal` prints the seconds that an epoch of 512 paths takes on the front
file. All puts of a date share one batched regression; most of the time goes to the network.
"""

import math
import statistics

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.fitted import fit_of, quotes_of
from benchmarks.harness import FRONT, timed
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas

PATHS, CORRIDORS, KAPPA, DT, RATE = 512, 63, 12.0, 1 / 252, 0.037
TIMED_EPOCHS = 3

State = tuple[Tensor, Tensor, Tensor]
"""The spot over today's, the vol, and the normalised occupation."""


def simulate(
    network: nn.Module, model: LocalVol, n_steps: int, generator: torch.Generator
) -> list[State]:
    """Algorithm 1."""
    reach = 2 * model.deviation(n_steps * DT)
    levels = torch.linspace(1 - reach, 1 + reach, CORRIDORS)
    x, occupation, states = torch.ones(PATHS), torch.zeros(PATHS, CORRIDORS), []
    for n in range(n_steps + 1):
        t = n * DT
        bandwidth = 1.5 * model.surface.width * math.sqrt(max(t, 0.25)) * PATHS**-0.2
        kernel = (1 - ((x[:, None] - x) / bandwidth) ** 2).clamp(min=0) ** 2
        surprise = occupation - kernel @ occupation / kernel.sum(dim=1, keepdim=True)
        inputs = torch.stack(torch.broadcast_tensors(torch.tensor(t), x[:, None], levels), dim=-1)
        gamma = KAPPA / math.expm1(KAPPA * t) if n else 0.0
        local = model.surface.vol(np.array([t]), model.carry.spot * x.detach().numpy())[0]
        variance = torch.tensor(local**2).float() + gamma * (
            network(inputs)[..., 0] * surprise
        ).sum(1)
        vol = variance.clamp(min=1e-4).sqrt()
        states.append((x, vol, gamma * occupation))
        corridor = (x[:, None] - levels).abs().argmin(dim=1)
        occupation = occupation + math.exp(KAPPA * t) * DT * nn.functional.one_hot(
            corridor, CORRIDORS
        )
        half = torch.randn(PATHS // 2, generator=generator)
        x = x * torch.exp(vol * math.sqrt(DT) * torch.cat([half, -half]) + (RATE - vol**2 / 2) * DT)
    return states


@torch.no_grad()
def exercises(state: State, strikes: Tensor, time_left: Tensor, cash: Tensor) -> Tensor:
    """Where each put is exercised, by regression on the paper's features: (puts, paths)."""
    x, vol, occupation = state
    deviation = vol * time_left.sqrt()
    d1 = ((x / strikes).log() + RATE * time_left) / deviation + deviation / 2
    discounted = strikes * torch.exp(-RATE * time_left)
    black = discounted * torch.special.ndtr(deviation - d1) - x * torch.special.ndtr(-d1)
    laguerre = [x**0, 1 - x, 1 - 2 * x + x**2 / 2, 1 - 3 * x + 3 * x**2 / 2 - x**3 / 6]
    bands = [band.sum(dim=1) for band in occupation.tensor_split(5, dim=1)]
    columns = [black, deviation, *laguerre, *bands, *(x * band for band in bands)]
    payoff = (strikes - x).clamp(min=0)
    design = (
        torch.stack(torch.broadcast_tensors(*columns), dim=-1) * (payoff > 0)[..., None]
    ).double()
    gram = design.mT @ design + 1e-8 * torch.eye(len(columns))
    fitted = design @ torch.linalg.solve(gram, design.mT @ cash.double()[..., None])
    return (payoff > 0) & (payoff > fitted[..., 0])


def put_prices(states: list[State], puts: Vanillas, spot: float) -> Tensor:
    """Puts come longest first, so those alive on a date are the leading rows."""
    due = np.maximum(np.rint(puts.t / DT), 1).astype(int)
    strikes, cash = torch.tensor(puts.strike / spot).float()[:, None], torch.zeros(0, PATHS)
    for n in reversed(range(1, len(states))):
        payoff = (strikes[: (due >= n).sum()] - states[n][0]).clamp(min=0)
        if held := len(cash):
            time_left = torch.tensor((due[:held] - n) * DT).float()[:, None]
            cash = torch.where(
                exercises(states[n], strikes[:held], time_left, cash), payoff[:held], cash
            )
        cash = math.exp(-RATE * DT) * torch.cat([cash, payoff[held:]])
    return spot * cash.mean(dim=1)


def main() -> None:
    model, quotes = fit_of(FRONT).model, quotes_of(FRONT)[1]
    puts = quotes[quotes.options.sign < 0]
    puts = puts[np.argsort(-puts.options.t)]
    torch.manual_seed(0)
    layers = [nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1)]
    network, generator = nn.Sequential(*layers, nn.Softplus()), torch.Generator().manual_seed(0)
    optimiser = torch.optim.Adam(network.parameters())
    mid, half_spread = torch.tensor(puts.mid), torch.tensor(puts.half_spread)

    def epoch() -> None:
        states = simulate(network, model, round(puts.options.t[0] / DT), generator)
        errors = (put_prices(states, puts.options, model.carry.spot) - mid) / half_spread
        optimiser.zero_grad()
        errors.square().mean().sqrt().backward()
        optimiser.step()

    epoch()
    print(statistics.median(timed(epoch)[0] for _ in range(TIMED_EPOCHS)))


if __name__ == "__main__":
    main()
