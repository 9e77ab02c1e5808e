"""Tanh LOV at flat vol in plain NumPy, sharing no code and no numerical method with the engine.

It keeps every past spot in place of corridors, and projects by a polynomial in place of a kernel.
"""

import numpy as np


def tanh_lov_paths(amplitude, vol, rate, t, n_steps, n_paths, seed=0, spot=100.0, kappa=12.0):
    """Spots (dates, paths) with ℓ = amplitude·tanh(10·log(x / X)), on antithetic shocks."""
    step, half = t / n_steps, np.random.default_rng(seed).standard_normal((n_steps, n_paths // 2))
    x = np.zeros((n_steps + 1, n_paths), np.float32)
    for n, shock in enumerate(np.hstack([half, -half])):
        surprise = 0.0
        if n > 1 and amplitude:
            weights = np.exp(kappa * step * np.arange(n), dtype=np.float32)
            signal = amplitude * weights @ np.tanh(10 * (x[:n] - x[n])) / weights.sum()
            z = np.tanh(x[n] / (2 * x[n].std())).astype(float)
            surprise = signal - np.polyval(np.polyfit(z, signal, 5), z)
        variance = vol**2 * (1 + surprise)
        x[n + 1] = x[n] + np.sqrt(variance * step) * shock + (rate - variance / 2) * step
    return spot * np.exp(x.astype(float))


def mean_and_error(samples):
    pairs = samples.reshape(2, -1).mean(axis=0)
    return pairs.mean(), pairs.std() / len(pairs) ** 0.5
