"""Fits in float32 and in raw units: success means a right answer, whatever the units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxbb
from benchmarks.oracle.drawn import FAMILIES
from jaxbb import Status

T = np.linspace(0.05, 1, 20)
# Each with typical parameters.
CURVES = {
    "decay": (lambda p, t, xp: p[0] * xp.exp(-5 * t / p[1]) + p[2], (5, 1, 0.5)),
    "rise": (lambda p, t, xp: p[0] * (1 - xp.exp(-20 * t * p[1])) + p[2], (100, 0.1, 10)),
    "line": (lambda p, t, xp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)), (3, 0.5, 0.4)),
    "power": (lambda p, t, xp: p[0] * (30 * t) ** p[1] + p[2], (2, 1.5, 40)),
}


def squared_error(x, curve, units, y):
    branches = [functools.partial(f, t=T.astype(x.dtype), xp=jnp) for f, _ in CURVES.values()]
    return jnp.sum((jax.lax.switch(curve, branches, x * units) - y) ** 2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_random_fits_in_random_units(dtype):
    rng, outcomes = np.random.default_rng(0), []
    solve = jax.jit(lambda x0, *args: jaxbb.minimize(squared_error, x0, args))
    for draw in range(60):
        curve, typical = list(CURVES.values())[draw % 4]
        truth = typical * rng.uniform(0.8, 1.2, 3)
        y = curve(truth, T, np)
        y = y + y.std() * [0, 1e-3, 1e-2][draw % 3] * rng.normal(size=20)
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        fit = scipy.optimize.least_squares(lambda p: curve(p, T, np) - y, truth, **tight)  # noqa: B023
        start, evals = truth * 2 ** rng.uniform(-0.7, 0.7, 3), []
        for units in (np.ones(3), 10 ** rng.uniform(-9, 9, 3)):
            x0, *data = (v.astype(dtype) for v in (start / units, units, y))
            with jax.enable_x64(dtype == "float64"):
                sol = jax.device_get(solve(x0, np.int32(draw % 4), *data))
            error = np.abs(abs(sol.x * units / fit.x) - 1).max()  # a width has either sign
            assert not sol.success or error < {"float32": 1e-2, "float64": 1e-6}[dtype], (draw, sol)
            evals.append(sol.num_evals)
            outcomes.append(sol.success)
        assert max(evals) < 5 * min(evals)
    assert np.mean(outcomes) >= {"float32": 0.95, "float64": 1}[dtype]


@pytest.mark.slow
def test_decays_of_any_duration_and_a_slow_rise():
    def misfit(p, t, y, rising):
        curve = jnp.where(rising, 1 - jnp.exp(-t * p[1]), jnp.exp(-t / p[1]))
        return jnp.sum((p[0] * curve - y) ** 2)

    s = np.linspace(0, 1, 20)
    cases = [
        ((3, 2 * tau), (5, tau), 5 * tau * s, np.exp(-5 * s)) for tau in np.logspace(-12, 0, 7)
    ]
    cases.append(((150, 0.05), (100, 0.1), 20 * s, 1 - np.exp(-2 * s)))
    for start, truth, t, shape in cases:
        args = np.float32(t), np.float32(truth[0] * shape), np.bool_(shape[0] == 0)
        sol = jaxbb.minimize(misfit, np.float32(start), args)
        assert sol.success
        np.testing.assert_allclose(sol.x, truth, rtol=1e-4)


@pytest.mark.slow
def test_faint_and_narrow_lines():
    def line(p, t):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    def misfit(p, t, y):
        return jnp.sum((line(p, t) - y) ** 2)

    for truth, start in [
        ((1e-15, 0.5, 0.1), (2e-15, 0.45, 0.15)),
        ((3, 5e-7, 4e-8), (2, 4.8e-7, 6e-8)),
        ((2, 656.5, 0.2), (1.5, 656.45, 0.3)),
    ]:
        t = np.float32(truth[1] + truth[2] * np.linspace(-4, 4, 40))
        sol = jaxbb.minimize(misfit, np.float32(start), (t, line(np.float32(truth), t)))
        assert sol.success
        np.testing.assert_allclose(sol.x, truth, rtol=1e-3)


@pytest.mark.slow
def test_weibull_lifetimes_with_inactive_bounds():
    lifetimes = 1e4 * np.random.default_rng(0).weibull(1.7, 200)

    def deviance(p, t):
        z = jnp.log(t / p[1])
        return -jnp.sum(jnp.log(p[0] / p[1]) + (p[0] - 1) * z - jnp.exp(p[0] * z))

    sol = jaxbb.minimize(
        deviance, np.float32([1, 3e3]), (np.float32(lifetimes),), bounds=(1e-3, None)
    )
    shape, _, scale = scipy.stats.weibull_min.fit(lifetimes, floc=0)
    assert sol.success
    np.testing.assert_allclose(sol.x, (shape, scale), rtol=1e-3)


@pytest.mark.parametrize("unknowns", [10, 100])
@pytest.mark.slow
def test_a_start_at_zero_finds_the_units_of_the_columns(unknowns):
    rng = np.random.default_rng(0)
    features, y = rng.normal(size=(400, unknowns)), rng.normal(size=400)
    answer, evals = np.linalg.lstsq(features, y)[0], []
    for units in (np.ones(unknowns), 10 ** rng.uniform(-9, 9, unknowns)):
        data = np.float32(features * units), np.float32(y)
        sol = jaxbb.minimize(
            lambda w, a, b: jnp.sum((a @ w - b) ** 2), np.zeros_like(data[0][0]), data
        )
        assert sol.success
        np.testing.assert_allclose(sol.x * units, answer, atol=1e-4)
        evals.append(sol.num_evals)
    assert evals[1] < 10 * evals[0]


@pytest.mark.parametrize(("unknowns", "term"), [(5000, "none"), (200, "l1"), (200, "bounds")])
@pytest.mark.slow
def test_many_variables_and_separable_terms_ignore_units(unknowns, term):
    rng = np.random.default_rng(0)
    centre, weights = rng.normal(size=unknowns), rng.uniform(1, 10, unknowns)
    shrunk = np.sign(centre) * np.maximum(abs(centre) - 1 / weights, 0)
    answer = {"none": centre, "l1": shrunk, "bounds": np.maximum(centre, -1)}[term]

    @jax.jit
    def solve(x0, units):
        terms = {"l1": {"prox": jaxbb.prox.l1(units)}, "bounds": {"bounds": (-1 / units, None)}}
        return jaxbb.minimize(
            lambda x: weights @ (x * units - centre) ** 2 / 2, x0, **terms.get(term, {})
        )

    for start in (np.zeros(unknowns), rng.uniform(0.5, 2, unknowns)):
        evals = []
        for units in (np.ones(unknowns), 10 ** rng.uniform(-9, 9, unknowns)):
            sol = solve(np.float32(start / units), np.float32(units))
            assert sol.success, sol
            np.testing.assert_allclose(sol.x * units, answer, atol=1e-3)
            evals.append(sol.num_evals)
        assert evals[1] < 5 * evals[0]


def test_a_named_rule_keeps_the_units_but_does_not_lie():
    solve = jax.jit(
        lambda u: jaxbb.minimize(lambda x: jnp.sum((x * u - 2) ** 2), 1 / u, rule="bbq")
    )
    successes = 0
    for units in np.float32(10 ** np.random.default_rng(0).uniform(-6, 6, (10, 8))):
        sol = solve(units)
        assert not sol.success or np.allclose(sol.x * units, 2, rtol=1e-2), sol
        successes += sol.success
    assert successes >= 3


RNG = np.random.default_rng(1)
X = np.float32(np.c_[RNG.normal(size=(60, 2)), np.ones(60)])
SIDES = np.sign(X @ np.float32([1, 2, 0.3]))
NOISY = np.sign(X @ np.float32([1, 2, 0.3]) + np.float32(2 * RNG.normal(size=60)))
RARE, S = np.float32(np.arange(60) < 8), np.float32(T)


def logistic(w, features, sides):
    return jnp.mean(jax.nn.softplus(-sides * (features @ w)))


# No minimizer is near.
PLATEAUS = {
    "separable": lambda w: logistic(w, X, SIDES),
    "one separable level": lambda w: logistic(w, np.c_[X[:, 1:], RARE], np.where(RARE, 1, NOISY)),
    "a tail": lambda x: 1 + jnp.exp(-x[0]) + jnp.sum((x[1:] - 1) ** 2),
    "a peak out of sight": lambda p: jnp.sum(
        (p[0] * jnp.exp(-((S - 1e9) ** 2) * p[1] ** 2) - S) ** 2
    ),
}
# Many minimizers, each with the lowest value.
SETS = {
    "unused": (lambda x: (x[0] - 2) ** 2 + (x[1] + x[0]) ** 2 + 1, 1),
    "product": (lambda x: jnp.sum((x[0] * x[1] * S + x[2] - 3 * S - 1) ** 2), 0),
    "sphere": (lambda x: (x @ x - 1) ** 2, 0),
    "Rayleigh quotient": (lambda x: x @ (np.float32([1, 2, 5]) * x) / (x @ x), 1),
    "hinge": (lambda w: jnp.sum(jax.nn.relu(1 - SIDES * (X @ w)) ** 2), 0),
}
FLAT = PLATEAUS | {name: fun for name, (fun, _) in SETS.items()}


@jax.jit
def solve_flat(index):
    def fun(x):
        return jax.lax.switch(index, list(FLAT.values()), x)

    return jaxbb.minimize(fun, jnp.array([1, 2, 0.5]))


@pytest.mark.parametrize("name", FLAT)
@pytest.mark.slow
def test_a_plateau_is_told_from_a_set_of_minimizers(name):
    sol = solve_flat(list(FLAT).index(name))
    assert sol.status == (Status.PLATEAU if name in PLATEAUS else Status.CONVERGED), sol
    assert name in PLATEAUS or sol.value == pytest.approx(SETS[name][1], abs=1e-6)


@pytest.mark.parametrize(("family", "least"), [("clusters", 0.95), ("rayleigh_quotients", 0.8)])
@pytest.mark.slow
def test_symmetries_are_no_plateau(family, least):
    """Against the published minimum of 13 Lennard-Jones atoms, and LAPACK's eigenvalue."""
    runs = list(FAMILIES[family](np.random.default_rng(2), np.dtype("float32")))
    assert all(right for _, _, right in runs)
    assert np.mean([sol.success for _, sol, _ in runs]) >= least


@pytest.mark.slow
def test_many_separable_features():
    features = np.float32(np.random.default_rng(0).normal(size=(60, 100)))
    sol = jaxbb.minimize(logistic, np.zeros(100, "float32"), (features, NOISY))
    assert sol.status == Status.PLATEAU, sol


@pytest.mark.parametrize("unknowns", [3, 80])
@pytest.mark.slow
def test_separable_classes_and_levels_are_never_a_success(unknowns):
    def cancelling(w, features, sides):
        return jnp.sum(jnp.logaddexp(0, features @ w) - (sides > 0) * (features @ w))

    @jax.jit
    def solve(form, *data):
        def fun(w):
            return jax.lax.switch(form, [logistic, cancelling], w, *data)

        return jaxbb.minimize(fun, jnp.zeros(unknowns), max_evals=2000)

    rng, statuses = np.random.default_rng(0), []
    for draw in range(40):
        features = rng.normal(size=(8 * unknowns + 80, unknowns))
        scores = features @ rng.normal(size=unknowns) / unknowns**0.5
        if draw % 4 > 1:
            features[:, 0] = np.arange(len(scores)) < 6
            scores += rng.logistic(size=len(scores)) + 100 * features[:, 0]
        statuses.append(solve(draw % 2, features, np.sign(scores)).status)
    assert Status.CONVERGED not in statuses and statuses.count(Status.PLATEAU) >= 24


@pytest.mark.slow
def test_a_saddle_on_the_way_is_left():
    sol = jaxbb.minimize(
        lambda x: x[0] ** 2 / 2 + x[1] ** 4 / 4 - x[1] ** 2 / 2, np.float32([1, 0])
    )
    assert sol.success
    np.testing.assert_allclose(abs(sol.x), [0, 1], atol=1e-4)


@pytest.mark.parametrize("xtol", [None, 1e-3])
@pytest.mark.slow
def test_a_nudge_into_the_next_basin_is_no_failure(xtol):
    """A frequency fitted over many cycles has local minima a fraction of a percent apart."""
    t = np.linspace(0, 1, 2000, dtype="float32")

    def solve(frequency):
        def misfit(p):
            return jnp.mean((p[0] * jnp.sin(p[1] * t) - 2 * jnp.sin(frequency * t)) ** 2)

        return jaxbb.minimize(misfit, jnp.stack([1.5, frequency + 0.5]), xtol=xtol)

    frequencies = np.geomspace(30, 2000, 40, dtype="float32")
    sol = jax.vmap(solve)(frequencies)
    right = np.abs(sol.x[:, 1] / frequencies - 1) < (xtol or 1e-4)
    assert right[np.asarray(sol.success)].all() and sol.success.mean() >= 0.9, sol


@pytest.mark.slow
def test_phases_that_lock_at_any_common_angle():
    """Kuramoto's energy, whose least value is minus the square of the total weight."""
    rng = np.random.default_rng(0)
    weights, starts = rng.uniform(0.5, 2, (50, 12)), rng.normal(size=(50, 12))

    def solve(w, x0):
        return jaxbb.minimize(lambda x: -w @ jnp.cos(x[:, None] - x) @ w, x0)

    sol = jax.vmap(solve)(weights, starts)
    np.testing.assert_allclose(sol.value, -(weights.sum(axis=1) ** 2), rtol=1e-5)
    assert sol.success.mean() >= 0.95, sol


@pytest.mark.slow
def test_a_gradient_that_is_small_by_chance_does_not_turn_a_start_into_zero():
    def fun(x, units):
        a, b = x * units
        return (a - 2) ** 2 + jnp.cosh(b - 1) + 1e-5 * b + jnp.exp(-(b**2)) * (a - 1)

    solve = jax.jit(lambda units: jaxbb.minimize(fun, 1 / units, (units,)))
    answer = scipy.optimize.minimize(fun, [1, 1], (1,), method="Nelder-Mead", tol=1e-6).x
    for units in np.float32([[1, 1], [1e-6, 1], [1e-9, 1e3]]):
        sol = solve(units)
        assert sol.success and sol.num_evals < 30
        np.testing.assert_allclose(sol.x * units, answer, rtol=1e-2)


@pytest.mark.slow
def test_a_circle_of_minimizers_that_bends_gently_is_no_plateau():
    """Phase retrieval, whose signal is known but for a common phase."""

    def misfit(x, a, powers):
        return jnp.mean((jnp.abs(a @ (x[:8] + 1j * x[8:])) ** 2 - powers) ** 2)

    rng, successes = np.random.default_rng(0), 0
    solve = jax.jit(lambda x0, *data: jaxbb.minimize(misfit, x0, data))
    for _ in range(100):
        a, signal = rng.normal(size=(80, 8, 2)) @ [1, 1j], rng.normal(size=(8, 2)) @ [1, 1j]
        sol = jax.device_get(solve(rng.normal(size=16), a, abs(a @ signal) ** 2))
        successes += sol.success and np.allclose(np.hypot(*sol.x.reshape(2, 8)), abs(signal), 1e-3)
    assert successes >= 97


@pytest.mark.slow
def test_a_search_that_passes_a_point_in_a_narrow_valley_does_not_confirm_it():
    """Meyer's thermistor curve, whose condition float32 barely resolves."""
    t, truth = np.arange(50.0, 130, 5), np.array([0.0056, 6181, 345.2])
    y = truth[0] * np.exp(truth[1] / (t + truth[2]))

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(p[1] / (t + p[2])) - y) ** 2)

    rng, solve = np.random.default_rng(0), jax.jit(lambda x0: jaxbb.minimize(misfit, x0))
    starts = truth * (1 + 10 ** rng.uniform(-3, -1, (200, 1)) * rng.normal(size=(200, 3)))
    sols = [jax.device_get(solve(x0)) for x0 in starts]
    answers = np.array([sol.x for sol in sols if sol.success])
    assert len(answers) >= 160 and np.abs(answers / truth - 1).max() < 0.02
