"""The problems of the headline figures. Nothing was tuned on them: keep them out of development."""

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data

from benchmarks.batches.families import Family
from benchmarks.fits import curves
from benchmarks.large.problems import Problem, correlated_features


def _arrays(*values):
    return tuple(map(jnp.asarray, values))


def pinned_spins(side=400):
    """The XY model in a field whose direction wanders."""

    def energy(angles, field):
        bonds = sum(jnp.sum(1 - jnp.cos(jnp.diff(angles, axis=axis))) for axis in (0, 1))
        return bonds + 0.1 * jnp.sum(1 - jnp.cos(angles - field))

    field = jnp.asarray(np.random.default_rng(0).normal(0.5, 0.8, (side, side)))
    return Problem("Pinned spins", energy, jnp.zeros_like(field), (field,), 1e-5)


def colour_smoothing():
    """The area of a photograph as a surface, which couples its channels."""

    def energy(u, seen):
        down, across = u[1:, 1:] - u[:-1, 1:], u[1:, 1:] - u[1:, :-1]
        area = jnp.sqrt(1 + 100 * jnp.sum(down**2 + across**2, axis=2))
        return jnp.sum((u - seen) ** 2) / 2 + 0.03 * jnp.sum(area)

    photo = jnp.asarray(skimage.data.coffee()[::2, ::2] / 255)
    return Problem("Colour smoothing", energy, photo, (photo,), 1e-5)


def anharmonic_springs(n=600_000):
    def energy(x, loads):
        stretch = jnp.diff(x) ** 2
        return jnp.sum(4 * stretch + stretch**2) + jnp.sum(x * (x / 10 - loads))

    loads = jnp.asarray(np.random.default_rng(0).laplace(0, 2, n))
    return Problem("Anharmonic springs", energy, jnp.zeros(n), (loads,), 1e-4)


def volatility(n=150_000):
    """The likeliest path of a stochastic volatility model."""

    def energy(h, squares):
        return jnp.sum(h + squares * jnp.exp(-h)) / 2 + 12 * jnp.sum((h[1:] - 0.97 * h[:-1]) ** 2)

    rng = np.random.default_rng(0)
    path = np.convolve(rng.normal(0, 0.2, n), 0.97 ** np.arange(300))[:n]
    squares = jnp.asarray(np.exp(path) * rng.normal(size=n) ** 2)
    return Problem("Volatility", energy, jnp.zeros(n), (squares,), 1e-4)


def rankings(players=20_000, games=150_000):
    """Bradley and Terry's model, where players of like strength meet."""

    def loss(strength, winners, losers):
        gaps = strength[losers] - strength[winners]
        return jnp.sum(jax.nn.softplus(gaps)) + 0.01 * strength @ strength

    rng = np.random.default_rng(0)
    truth, first = np.sort(rng.normal(size=players)), rng.integers(players, size=games)
    second = np.clip(first + rng.integers(-500, 501, games), 0, players - 1)
    wins = truth[first] - truth[second] > rng.logistic(size=games)
    args = _arrays(np.where(wins, first, second), np.where(wins, second, first))
    return Problem("Rankings", loss, jnp.zeros(players), args, 1e-4)


def crossed_counts(sizes=(12_000, 3000, 50), rows=80_000):
    """A Poisson regression on three factors, some of whose levels are far more common."""

    def loss(effects, levels, counts):
        logs = effects[levels].sum(axis=0)
        return jnp.sum(jnp.exp(logs) - counts * logs) + effects @ effects

    rng, offsets = np.random.default_rng(0), np.cumsum([0, *sizes[:-1]])
    levels = (offsets[:, None] + np.c_[list(sizes)] * rng.random((3, rows)) ** 2).astype(int)
    counts = rng.poisson(np.exp(rng.normal(0, 0.5, sum(sizes))[levels].sum(axis=0)))
    args = _arrays(levels, 1.0 * counts)
    return Problem("Crossed counts", loss, jnp.zeros(sum(sizes)), args, 1e-2)


def tomography(side=110, rays=3000):
    def loss(image, crossed, seen):
        misfit = image.ravel()[crossed].sum(axis=1) - seen
        bends = sum(jnp.sum(jnp.diff(image, axis=axis) ** 2) for axis in (0, 1))
        return misfit @ misfit / 2 + bends

    rng, along = np.random.default_rng(0), np.linspace(0, 1, side)
    ends = rng.uniform(0, side, (2, 2, rays, 1))
    row, column = ((1 - along) * ends[0] + along * ends[1]).astype(int)
    crossed, truth = row * side + column, skimage.data.moon()[:440:4, :440:4] / 255
    args = _arrays(crossed, truth.ravel()[crossed].sum(axis=1) + rng.normal(0, 0.1, rays))
    return Problem("Tomography", loss, jnp.zeros((side, side)), args, 1e-3)


def robust_outputs(samples=1200, features=300, outputs=40):
    """A regression of many outputs with heavy-tailed noise."""

    def loss(w, a, targets):
        return jnp.sum(jnp.sqrt(1 + (a @ w - targets) ** 2)) + jnp.sum(w**2) / 2

    rng = np.random.default_rng(0)
    a = correlated_features(rng, samples, features, 0.9)
    targets = a @ rng.normal(0, 0.3, (features, outputs)) + rng.standard_t(2, (samples, outputs))
    x0 = jnp.zeros((features, outputs))
    return Problem("Robust outputs", loss, x0, _arrays(a, targets), 1e-3)


def count_regressions(count, unknowns=10):
    """Each has its own 50 samples, in columns whose sizes differ by up to thirty times."""

    def loss(w, a, counts):
        return jnp.mean(jnp.exp(a @ w) - counts * (a @ w)) + 1e-3 * w @ w

    rng = np.random.default_rng(0)
    sizes = 30 ** -(rng.random((count, 1, 1)) * np.linspace(0, 1, unknowns))
    a = sizes * rng.normal(size=(count, 50, unknowns))
    counts = rng.poisson(np.exp(np.einsum("pij,pj->pi", a, rng.normal(0, 0.4, (count, unknowns)))))
    return Family(
        "Count regressions", loss, jnp.zeros(unknowns), _arrays(a, 1.0 * counts), (), 1e-6
    )


def positions(count):
    """A place and a clock's error from the ranges to twelve beacons, with outliers."""

    def loss(x, beacons, ranges):
        misfit = jnp.linalg.norm(beacons - x[:3], axis=1) + x[3] - ranges
        return jnp.mean(jnp.sqrt(0.01 + misfit**2))

    rng = np.random.default_rng(0)
    beacons = rng.normal([0, 0, 10], 8, (count, 12, 3))
    ranges = np.linalg.norm(beacons - rng.normal(0, 3, (count, 1, 3)), axis=2)
    ranges += 0.1 * rng.standard_t(2, ranges.shape)
    return Family("Positions", loss, jnp.zeros(4), _arrays(beacons, ranges), (), 1e-6)


def middling():
    """From 100 to 5,000 unknowns."""
    return (
        rankings(100, 1500),
        anharmonic_springs(400),
        robust_outputs(300, 60, 12),
        pinned_spins(40),
        crossed_counts((2000, 500, 20), 12_000),
        volatility(5000),
    )


CHEAP = pinned_spins, colour_smoothing, anharmonic_springs, volatility
COSTLY = rankings, crossed_counts, tomography, robust_outputs
BATCHES = count_regressions, positions
CURVES = {
    "binding": curves.Family(
        lambda xp, p, t: p[0] * t / (p[1] + t) + p[2] * t,
        np.geomspace(1e-9, 1e-6, 14),
        ([200, 1e-8, 0], [900, 8e-8, 1e8]),
        [500, 3e-8, 3e7],
        ([0, 1e-10, 0], [5e3, 1e-5, 1e9]),
        8.0,
    ),
    "growth": curves.Family(
        lambda xp, p, t: p[0] * xp.exp(-xp.exp(p[1] * (p[2] - t))) + p[3],
        np.linspace(0, 24, 49),
        ([0.6, 0.3, 5, 0], [1.4, 0.9, 12, 0.1]),
        [1, 0.5, 8, 0.05],
        ([0, 0.01, 0, 0], [5, 3, 24, 1]),
        0.02,
    ),
    "resonance": curves.Family(
        lambda xp, p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] + p[4] * (t - 2870),
        np.linspace(2850, 2890, 80),
        ([2, 2866, 2, 0, -0.02], [5, 2874, 5, 1, 0.02]),
        [3, 2870, 4, 0.5, 0],
        ([0, 2850, 0.1, 0, -1], [20, 2890, 20, 5, 1]),
        0.15,
    ),
}
