"""Recover 40 spikes among 2,048 entries from 400 noisy random measurements.

The lasso finds where the spikes are. A second solve, with the other entries fixed at zero by their
bounds, undoes the lasso's shrinkage.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxbb

rng = np.random.default_rng(0)
size, measurements, spikes = 2048, 400, 40
signal = np.zeros(size)
heights = rng.choice([-1, 1], spikes) * rng.uniform(0.7, 1.5, spikes)
signal[rng.choice(size, spikes, replace=False)] = heights
sensing = rng.normal(size=(measurements, size)) / np.sqrt(measurements)
seen = sensing @ signal + 0.01 * rng.normal(size=measurements)


def misfit(x, sensing, seen):
    return jnp.sum((sensing @ x - seen) ** 2) / 2


weight = 0.05 * np.abs(sensing.T @ seen).max()
lasso = jaxbb.minimize(misfit, jnp.zeros(size), (sensing, seen), prox=jaxbb.prox.l1(weight))
print(lasso)

# The zeros are exact, so no threshold is needed.
support = lasso.x != 0
limit = jnp.where(support, jnp.inf, 0.0)
refit = jaxbb.minimize(misfit, lasso.x, (sensing, seen), bounds=(-limit, limit))


def relative_error(x):
    return float(np.linalg.norm(x - signal) / np.linalg.norm(signal))


panels = {
    "Signal": signal,
    "Least-norm solution": np.linalg.lstsq(sensing, seen)[0],
    "Lasso": lasso.x,
    "Lasso, refitted": refit.x,
}
figure, rows = plt.subplots(4, figsize=(8, 7), sharex=True, sharey=True, layout="constrained")
for axes, (name, x) in zip(rows, panels.items(), strict=True):
    title = f"{name}: {np.count_nonzero(x)} nonzero, error {relative_error(x):.1%}"
    print(title)
    axes.vlines(np.arange(size), 0, x, linewidth=1)
    axes.set_title(title)
figure.savefig("sparse_recovery.png", dpi=120)

assert lasso.success and refit.success
assert support[signal != 0].all() and support.sum() < 3 * spikes
assert relative_error(refit.x) < 0.03
