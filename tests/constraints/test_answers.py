"""Constrained solves against SciPy and closed forms. Most share one compiled float32 solve."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import Constraint, Status

N, M, INF = 4, 3, np.inf


class Problem(NamedTuple):
    """Minimize ``x'Qx / 2 + c'x`` with ``lower <= A x + B x^2 <= upper`` and ``x >= floor``."""

    q: np.ndarray = np.eye(N)
    c: np.ndarray = np.zeros(N)
    a: np.ndarray = np.zeros((M, N))
    b: np.ndarray = np.zeros((M, N))
    lower: np.ndarray = np.full(M, -INF)
    upper: np.ndarray = np.full(M, INF)
    floor: np.ndarray = np.full(N, -INF)
    x0: np.ndarray = np.array([3.0, -2, 1, 5])

    def in_units(self, u, w, scale):
        q, c, a, b, lower, upper, floor, x0 = self
        rows = (a * u * w[:, None], b * u**2 * w[:, None], lower * w, upper * w)
        return Problem(scale * q * u * u[:, None], scale * c * u, *rows, floor / u, x0 / u)


def objective(x, p):
    return x @ (p.q @ x / 2 + p.c)


def rows(x, p):
    return p.a @ x + p.b @ x**2


@jax.jit
def _solve(p):
    limited = Constraint(rows, p.lower, p.upper)
    return jaxbb.minimize(objective, p.x0, (p,), bounds=(p.floor, None), constraints=limited)


def solve(p):
    return jax.device_get(_solve(Problem(*(np.asarray(field, "float32") for field in p))))


def padded(*leading):
    return np.array([np.pad(np.array(row, float), (0, N - len(row))) for row in leading])


def random_problem(seed):
    """An equality, a range and an ellipsoid, all of which a hidden point satisfies."""
    rng = np.random.default_rng(seed)
    root, inside = rng.normal(size=(N, N)), rng.uniform(0, 1, N)
    p = Problem(root @ root.T + 0.1 * np.eye(N), 5 * rng.normal(size=N), rng.normal(size=(M, N)))
    p = p._replace(b=padded([], [], rng.uniform(0.5, 2, N)), x0=3 * rng.normal(size=N))
    at = rows(inside, p)
    floor = np.array([0, 0, -INF, -INF])
    return p._replace(lower=at - [0, 0.5, INF], upper=at + np.array([0, 0.5, 1]), floor=floor)


def reference(p):
    limited = [
        scipy.optimize.NonlinearConstraint(lambda x, i=i: rows(x, p)[i], p.lower[i], p.upper[i])
        for i in range(M)
    ]
    options = {"bounds": scipy.optimize.Bounds(p.floor, INF), "constraints": limited, "tol": 1e-13}
    return scipy.optimize.minimize(objective, np.zeros(N), (p,), "SLSQP", **options).x


@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.slow
def test_random_problems_in_random_units_match_slsqp(decades):
    successes = 0
    for seed in range(30):
        p, rng = random_problem(seed), np.random.default_rng(seed)
        u, w, scale = (10 ** rng.uniform(-decades, decades, n) for n in (N, M, None))
        sol = solve(p.in_units(u, w, scale))
        successes += sol.success
        if not sol.success:
            continue
        x, multipliers = sol.x * u, sol.multipliers[0] * w / scale
        assert_allclose(x, reference(p), atol=2e-3)
        slopes = p.q @ x + p.c + multipliers @ (p.a + 2 * p.b * x)
        assert_allclose(np.where(x > 1e-3, slopes, slopes * (x < 0)), 0, atol=0.02)
        assert np.all(
            abs(rows(x, p) - np.where(multipliers > 0, p.upper, p.lower))[multipliers != 0] < 1e-3
        )
        assert_allclose(sol.value / scale, objective(x, p), atol=1e-4, rtol=1e-4)
    assert successes >= 28


CONTRADICTIONS = {
    "half planes": (
        Problem(a=padded([2], [1], []), lower=[2, -INF, -INF], upper=[INF, 0, INF]),
        2 / 3,
    ),
    "equalities": (Problem(a=padded([1, 1], [1, 1], []), lower=[1, 3, 0], upper=[1, 3, 0]), 1),
    "with bounds": (Problem(a=padded([1, 1], [], []), upper=[1, INF, INF], floor=np.ones(N)), 1),
    "empty ball": (Problem(c=np.ones(N), b=padded([1, 1], [], []), upper=[-1, INF, INF]), 1),
    "two discs": (
        Problem(a=padded([4], [-4], []), b=padded([1, 1], [1, 1], []), upper=[-3, -3, 0]),
        3,
    ),
}


@pytest.mark.parametrize(("problem", "least"), CONTRADICTIONS.values(), ids=CONTRADICTIONS)
def test_contradictions_end_soon_at_the_least_violation(problem, least):
    sol = solve(problem)
    assert sol.status == Status.INFEASIBLE and sol.num_evals < 1000
    at = rows(sol.x, problem)
    assert_allclose(
        [sol.violation, abs(at - at.clip(problem.lower, problem.upper)).max()], least, rtol=0.02
    )


def test_the_units_of_a_constraint_change_no_status():
    """The violation is the same along a line, far out on which rounding would hide it."""
    for unit, t in itertools.product([1, 1e-3], itertools.product(range(-8, 9, 2), repeat=2)):
        sides = {"lower": [-INF, 2 * unit, 0], "upper": [1, INF, 0], "x0": np.zeros(N)}
        sol = solve(Problem(c=[*t, 0, 0], a=padded([1, 2], [unit, 2 * unit], []), **sides))
        assert sol.status == Status.INFEASIBLE and abs(sol.x).max() < 1000, (unit, t, sol)
        # Float32 finds the least only roughly where the two penalties differ a millionfold.
        assert 0.95 < sol.violation * (1 + unit) / unit < (1.05 if unit == 1 else 3)


@pytest.mark.slow
def test_the_gradient_at_the_start_sets_no_scale_for_the_end():
    def fun(x):
        return jnp.exp(x[0]) - 2 * x[0] + (x[1] - 3) ** 2

    x = scipy.optimize.brentq(lambda x: np.exp(x) - 2 + 2 * (x + 2), -5, 5)
    for start in 10, 20, 25, 40:
        sol = jaxbb.minimize(fun, np.array([start, 0]), constraints=Constraint(jnp.sum, upper=1))
        assert sol.success
        assert_allclose([*sol.x, sol.multipliers[0]], [x, 1 - x, 2 * (x + 2)], rtol=1e-3)


LINEAR = Problem(q=np.diag([0.0, 0, 1, 1]))
CLOSED_FORMS = {
    "a vertex": (
        LINEAR._replace(c=[-3, -5, 0, 0], a=padded([1], [0, 2], [3, 2]), upper=[4, 12, 18]),
        [2, 6],
    ),
    "a ball from its centre": (
        LINEAR._replace(c=[3, 4, 0, 0], b=padded([1, 1], [], []), upper=[25, 1, 1], x0=np.zeros(N)),
        [-3, -4],
    ),
    "a far start": (
        Problem(a=padded([1, 1], [], []), lower=[2, 0, 0], upper=[2, 0, 0], x0=np.full(N, 1e6)),
        [1, 1],
    ),
    "a far answer": (
        Problem(a=padded([1, 1], [], []), lower=[2e6, 0, 0], x0=np.zeros(N)),
        [1e6, 1e6],
    ),
    "an answer at zero": (
        Problem(c=[1, 1, 0, 0], a=padded([1], [0, 1], []), lower=[0, 0, 0]),
        [0, 0],
    ),
    "nothing active": (
        Problem(c=[-1, -2, 0, 0], a=padded([1, 1], [], []), upper=[9, 1, 1]),
        [1, 2],
    ),
}


@pytest.mark.parametrize(("problem", "x"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_closed_forms(problem, x):
    sol = solve(problem)
    assert sol.success
    assert_allclose(sol.x[:2], x, rtol=1e-4, atol=1e-4)


def test_an_answer_at_zero_succeeds_however_it_rounds():
    for c in np.random.default_rng(0).uniform(0.5, 2, (40, 2)):
        sol = solve(Problem(c=[*c, 0, 0], a=padded([1], [0, 1], []), lower=[0, 0, 0]))
        assert sol.success and abs(sol.x).max() < 1e-5, sol


def test_a_start_at_a_constrained_maximum_is_no_success_there():
    circle = {"b": padded([1, 1], [], []), "lower": [1, 0, 0], "upper": [1, 0, 0]}
    sol = solve(Problem(q=np.diag([2.0, 1, 1, 1]), x0=[1, 0, 0, 0], **circle))
    assert sol.success
    assert_allclose(abs(sol.x), [0, 1, 0, 0], atol=1e-3)


def test_with_no_objective_any_feasible_point_succeeds():
    for seed in range(40):
        sol = solve(random_problem(seed)._replace(q=np.zeros((N, N)), c=np.zeros(N)))
        assert sol.success and sol.violation < 1e-4, seed


def test_other_failures_have_their_status():
    ray = LINEAR._replace(c=[-1, 0, 0, 0], a=padded([0, 1], [], []), lower=[1, 0, 0])
    assert solve(ray).status == Status.UNBOUNDED and np.isfinite(solve(ray).x).all()
    assert solve(Problem(a=np.full((M, N), np.nan))).status == Status.NONFINITE
    assert solve(Problem(lower=np.ones(M), upper=np.zeros(M))).status == Status.INFEASIBLE


@pytest.mark.slow
def test_isotonic_regression_takes_linear_memory(x64):
    n = 5000
    noisy = np.arange(n) / 5 + np.random.default_rng(0).normal(size=n)

    def fit(y):
        rising = Constraint(jnp.diff, lower=0)
        return jaxbb.minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=rising, tol=1e-7)

    compiled = jax.jit(fit).lower(noisy).compile()
    sol = compiled(noisy)
    assert sol.success and max(sol.violation, sol.optimality) <= 1e-7
    assert_allclose(sol.x, scipy.optimize.isotonic_regression(noisy).x, atol=1e-5)
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * noisy.nbytes


@pytest.mark.slow
def test_a_minimizer_finds_the_least_l1_norm(strict):
    rng = np.random.default_rng(0)
    a, sparse = rng.normal(size=(6, 10)).astype("float32"), np.eye(10, dtype="float32")[3]
    seen = []
    solver = jaxbb.Minimizer(
        lambda x: 0.0,
        prox=jaxbb.prox.l1(),
        constraints=Constraint(lambda x: {"fit": a @ (x - sparse)}, 0, 0),
        direction="gradient",
        callback=lambda sol: seen.append(sol.violation),
    )
    state = solver.init(jnp.zeros(10))
    state = jax.lax.while_loop(lambda state: ~solver.done(state), solver.step, state)
    sol = jax.block_until_ready(jax.jit(solver.result)(state))
    exact = scipy.optimize.linprog(np.ones(20), A_eq=np.hstack([a, -a]), b_eq=a @ sparse).x
    assert sol.success and len(seen) == sol.num_steps and seen[0] > 100 * seen[-1]
    assert_allclose(sol.x, exact[:10] - exact[10:], atol=1e-4)
    assert_allclose(sol.value, 1, rtol=1e-4)
    assert abs(sol.multipliers[0]["fit"] @ a).max() < 1.001


@pytest.mark.slow
def test_an_objective_that_shrinks_a_volume_to_nothing_does_not_succeed_there():
    """The can of least area is twice as high as its radius."""

    @jax.jit
    def solve(x0, size):
        within = Constraint(lambda x: x[0] ** 2 * x[1] - size**3, lower=0)
        return jaxbb.minimize(lambda x: x[0] * x.sum(), x0, bounds=(0, None), constraints=within)

    rng, successes = np.random.default_rng(1), 0
    for size in 10 ** rng.uniform(-4, 4, 200):
        sol = jax.device_get(solve(size * rng.uniform(0.3, 3, 2), size))
        successes += sol.success
        assert not sol.success or np.allclose(sol.x / size, [0.5 ** (1 / 3), 4 ** (1 / 3)], 1e-2)
    assert successes >= 195
