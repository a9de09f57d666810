"""What each safeguard promises, checked on the history of a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxbb
from jaxbb import rules, safeguards

pytestmark = pytest.mark.usefixtures("x64")

ROOT5 = np.sqrt(5)
A, B = ROOT5 - 1, ROOT5 + 3


def cycling(x):
    """Strongly convex, and yet plain BB goes round -B, -A, B, A (Burdakov, Dai and Huang 2019)."""

    def inner(x):
        return (3 * ROOT5 + 8) / 8 * x**2 - (5 * ROOT5 + 11) / 128 * x**4

    u = jnp.abs(x) - A
    return jnp.where(u <= 0, inner(x), u**2 / 4 + (ROOT5 + 1) * u + inner(A))


def overflowing(x):
    return jnp.sum(jnp.arange(1, 1001) / 10 * (jnp.exp(x) - x))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def accepted_points(fun, x0, **options):
    points = [np.asarray(x0)]
    solution = jaxbb.minimize(fun, x0, callback=lambda s: points.append(np.array(s.x)), **options)
    return np.array(points), solution


def on_the_cycle(safeguard, **options):
    first = (A - B) / jax.grad(cycling)(-B)
    return accepted_points(
        cycling, -B, rule="bb1", safeguard=safeguard, initial_step=first, tol=1e-8, **options
    )


def test_plain_bb_cycles():
    points, solution = on_the_cycle("none", max_evals=12)
    np.testing.assert_allclose(points, [-B, -A, B, A] * 3, rtol=1e-6)
    assert not solution.success and abs(solution.x) == pytest.approx(A)


@pytest.mark.parametrize("safeguard", ["gll", "stabilize", *map(safeguards.stabilize, (0.1, 2.0))])
def test_a_safeguard_breaks_the_cycle(safeguard):
    _, solution = on_the_cycle(safeguard)
    assert solution.success and abs(solution.x) < 1e-8


def test_plain_bb_fails_on_the_overflowing_function():
    x0 = np.full(1000, -10.0)
    solution = jaxbb.minimize(overflowing, x0, rule="bb1", safeguard="none", history=True, tol=1e-6)
    assert not solution.success and np.isinf(solution.history.value).any()
    assert np.isfinite(solution.x).all() and solution.value <= overflowing(x0)


@pytest.mark.parametrize("safeguard", ["gll", "stabilize", safeguards.stabilize(2.0)])
def test_a_safeguard_solves_the_overflowing_function(safeguard):
    solution = jaxbb.minimize(overflowing, np.full(1000, -10.0), rule="bb1", safeguard=safeguard)
    assert solution.success and solution.value == pytest.approx(50050)
    np.testing.assert_allclose(solution.x, 0, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"precondition": np.array([3.0, 0.2])}])
def test_no_step_is_longer_than_the_cap(options):
    capped = safeguards.stabilize(0.05)
    points, solution = accepted_points(
        rosenbrock, np.array([-1.2, 1.0]), safeguard=capped, tol=1e-6, **options
    )
    assert solution.success
    assert np.linalg.norm(np.diff(points, axis=0), axis=1).max() == pytest.approx(0.05, rel=1e-9)


def test_the_adaptive_cap_is_a_fraction_of_the_least_of_three_bb_steps():
    points, _ = accepted_points(
        lambda x: x @ (np.array([1, 10, 100]) * x) / 2,
        np.full(3, 10.0),
        rule="bb1",
        safeguard=safeguards.stabilize(factor=0.2),
        initial_step=0.009,
        max_evals=30,
    )
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    assert lengths[4:].max() == pytest.approx(0.2 * lengths[1:4].min())


@pytest.mark.parametrize("safeguard", ["none", "stabilize", safeguards.stabilize(0.3)])
@pytest.mark.slow
def test_given_a_first_step_the_iterates_ignore_the_values(safeguard):
    def fun(x, truth):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        return jnp.where(truth, value, jnp.sin(1e3 * x.sum())), grad

    options = {"value_and_grad": True, "initial_step": 1e-3, "max_evals": 30, "history": True}
    true, scrambled = (
        jaxbb.minimize(fun, np.array([-1.2, 1.0]), (truth,), safeguard=safeguard, **options).history
        for truth in (np.True_, np.False_)
    )
    assert np.isfinite(true.step).all()
    np.testing.assert_array_equal(true.step, scrambled.step)
    np.testing.assert_array_equal(true.optimality, scrambled.optimality)


def backtracking_values(reference, decrease=1e-4, shrink=(0.1, 0.5), reset=lambda t, sy: t):
    """The values at the trials of BB1 with a search against ``reference(accepted values)``."""
    x, t = np.array([-1.2, 1.0]), 0.01
    accepted, tried = [rosen(x)], [rosen(x)]
    while len(tried) < 45:
        g = rosen_der(x)
        s, value = -t * g, rosen(x - t * g)
        tried.append(value)
        if value <= reference(accepted) + decrease * g @ s:
            y = rosen_der(x + s) - g
            t = reset(s @ s / (s @ y) if s @ y > 0 else np.sqrt(s @ s / (y @ y)), s @ y)
            x, accepted = x + s, [*accepted, value]
        else:
            t *= np.clip(g @ s / (2 * (g @ s + accepted[-1] - value)), *shrink)
    assert len(accepted) < len(tried) - 1
    return tried


def running_mean(values):
    return np.average(values, weights=0.85 ** np.arange(len(values))[::-1])


@pytest.mark.parametrize(
    ("safeguard", "formula"),
    [
        ("armijo", {"reference": lambda f: f[-1]}),
        ("gll", {"reference": lambda f: max(f[-11:])}),
        ("zhang_hager", {"reference": running_mean}),
        (
            safeguards.gll(2, 0.3, (0.2, 0.4), step_limits=(1e-3, 0.05), reset_step=0.02),
            {
                "reference": lambda f: max(f[-3:]),
                "decrease": 0.3,
                "shrink": (0.2, 0.4),
                "reset": lambda t, sy: t if 1e-3 <= t <= 0.05 and sy > 0 else 0.02,
            },
        ),
    ],
)
def test_backtracking_follows_its_formula(safeguard, formula):
    options = {"rule": "bb1", "initial_step": 0.01, "max_evals": 45, "history": True, "tol": 0}
    solution = jaxbb.minimize(rosenbrock, np.array([-1.2, 1.0]), safeguard=safeguard, **options)
    np.testing.assert_allclose(solution.history.value, backtracking_values(**formula), rtol=1e-5)


CURVATURES = np.geomspace(0.1, 9, 6)
LIPSCHITZ = 10.0


def smooth(x):
    return jnp.sum(CURVATURES * x**2 / 2 + jnp.cos(x + 1))


@pytest.mark.parametrize(
    ("rule", "safeguard", "w"),
    [
        (rules.constant(1 / LIPSCHITZ), "none", 1 / 2),
        ("bb1", "exact", 1 / 2),
        (rules.constant(1e-4), safeguards.goldstein(0.3, 0.6), 2 * 0.3 * (1 - 0.6)),
        (rules.constant(1e4), safeguards.goldstein(0.3, 0.6), 2 * 0.3 * (1 - 0.6)),
    ],
)
def test_classical_steps_meet_their_decrease_bounds(rule, safeguard, w):
    x0 = np.random.default_rng(0).normal(size=6) * 3
    points, solution = accepted_points(smooth, x0, rule=rule, safeguard=safeguard, tol=1e-3)
    values, grads = map(np.asarray, jax.vmap(jax.value_and_grad(smooth))(points))
    drops, slopes = -np.diff(values), -np.sum(grads[:-1] * np.diff(points, axis=0), axis=1)
    assert solution.success and len(drops) > 10
    assert np.all(drops >= w / LIPSCHITZ * np.sum(grads[:-1] ** 2, axis=1))
    if safeguard == "exact":
        turned = np.sum(grads[1:] * np.diff(points, axis=0), axis=1)
        np.testing.assert_allclose(turned[:-1] / slopes[:-1], 0, atol=1e-6)
    elif safeguard != "none":
        assert np.all((drops >= 0.3 * slopes)[:-1] & (drops <= 0.6 * slopes)[:-1])


@pytest.mark.slow
def test_float_settings_can_be_swept_by_vmap():
    def solve(gamma, cap):
        options = {"rule": rules.mbb(gamma), "safeguard": safeguards.stabilize(cap)}
        return jaxbb.minimize(smooth, np.full(6, 3.0), max_evals=15, history=True, **options)

    gammas, caps = np.array([0.0, 0.4]), np.array([0.5, 2.0])
    swept = jax.vmap(solve)(gammas, caps).history.value
    assert swept[0, 2] != swept[1, 2] and (swept[:, 2] < swept[:, 0]).all()
    np.testing.assert_allclose(
        swept, [solve(*pair).history.value for pair in zip(gammas, caps, strict=True)]
    )
    assert not np.allclose(*swept)
