"""Solves under constraints and penalties, against SciPy, scikit-learn and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

import jaxbb
from jaxbb import prox

N, SEEDS = 12, 6
RNG = np.random.default_rng(0)
A = RNG.normal(size=(SEEDS, 20, N)) * np.logspace(0, -0.7, N)
B = RNG.normal(size=(SEEDS, 20))
STARTS = RNG.normal(size=(SEEDS, N)) * 10.0 ** np.arange(-2, SEEDS - 2)[:, None]
EXACT = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**5}


def misfit(x, a, b, scale=1.0):
    return scale * jnp.mean((a @ x - b) ** 2) / 2


def by_nnls(a, b, total):
    """Least squares on a simplex. Lawson and Hanson's trick: the sum is one heavy row."""
    heavy = 1e6
    return scipy.optimize.nnls(np.r_[a, heavy * np.ones((1, a.shape[1]))], np.r_[b, heavy * total])[
        0
    ]


def on_l1_ball(a, b):
    parts = by_nnls(np.c_[a, -a], b, 0.8)
    return parts[:N] - parts[N:]


def on_l2_ball(a, b):
    def ridge(weight):
        return np.linalg.solve(a.T @ a + weight * np.eye(N), a.T @ b)

    return ridge(scipy.optimize.brentq(lambda w: np.linalg.norm(ridge(w)) - 0.5, 0, 1e3))


def in_box(a, b):
    return scipy.optimize.lsq_linear(a, b, (-0.2, 0.3), method="bvls", tol=1e-14).x


def lasso(a, b, **options):
    return Lasso(0.05, **EXACT, **options).fit(a, b).coef_


def by_groups(a, b):
    """Plain proximal gradient steps, with groups of three."""
    x, step = np.zeros(N), len(b) / np.linalg.norm(a, 2) ** 2
    for _ in range(3000):
        v = (x - step * a.T @ (a @ x - b) / len(b)).reshape(-1, 3)
        x = (v * np.maximum(1 - 0.12 * step / np.linalg.norm(v, axis=1)[:, None], 0)).ravel()
    return x


def own_l1(weight):
    return prox.custom(
        lambda x, t: jnp.sign(x) * jnp.maximum(abs(x) - t * weight, 0),
        lambda x: weight * abs(x).sum(),
    )


# From the scale of the objective to the options, and the reference.
TERMS = {
    "bounds": (lambda s: {"bounds": (-0.2, 0.3)}, in_box),
    "non_negative": (
        lambda s: {"prox": prox.non_negative()},
        lambda a, b: scipy.optimize.nnls(a, b)[0],
    ),
    "simplex": (lambda s: {"prox": prox.simplex()}, lambda a, b: by_nnls(a, b, 1.0)),
    "l1_ball": (lambda s: {"prox": prox.l1_ball(0.8)}, on_l1_ball),
    "l2_ball": (lambda s: {"prox": prox.l2_ball(0.5)}, on_l2_ball),
    "l1": (lambda s: {"prox": prox.l1(0.05 * s)}, lasso),
    "elastic_net": (
        lambda s: {"prox": prox.elastic_net(0.03 * s, 0.07 * s)},
        lambda a, b: ElasticNet(0.1, l1_ratio=0.3, **EXACT).fit(a, b).coef_,
    ),
    "group_l1": (lambda s: {"prox": prox.group_l1(0.12 * s)}, by_groups),
    "bounded_l1": (
        lambda s: {"prox": prox.l1(0.05 * s), "bounds": (0, None)},
        functools.partial(lasso, positive=True),
    ),
    "projection": (
        lambda s: {"prox": prox.projection(lambda x: optax.projections.projection_l2_ball(x, 0.5))},
        on_l2_ball,
    ),
    "custom": (lambda s: {"prox": own_l1(0.05 * s)}, lasso),
}


@functools.cache
def references(name):
    return np.array([TERMS[name][1](a, b) for a, b in zip(A, B, strict=True)])


def check_all(name, dtype, scales, atol, **options):
    """Solve every seed at every scale, from starts that are mostly infeasible."""

    @jax.jit
    def solve(x0, a, b, scale):
        x0 = x0.reshape(-1, 3) if name == "group_l1" else x0
        chosen = TERMS[name][0](scale) | options
        return jaxbb.minimize(lambda x: misfit(x.ravel(), a, b, scale), x0, **chosen)

    for scale in scales:
        for seed, expected in enumerate(references(name)):
            sol = solve(*(np.asarray(v, dtype) for v in (STARTS[seed], A[seed], B[seed], scale)))
            x, where = np.ravel(sol.x), f"scale {scale}, seed {seed}: {sol}"
            assert sol.success and x.dtype == dtype, where
            assert_allclose(x, expected, atol=atol, err_msg=where)
            for active in (0, -0.2, 0.3):
                assert_array_equal(x == dtype(active), abs(expected - active) < 1e-12, where)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_float64_at_any_scale(name, x64, strict):
    check_all(name, np.float64, [1, 1e-12, 1e12, 1e-80, 1e80], 1e-7)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_float32_at_any_scale(name):
    check_all(name, np.float32, [1, 1e-8, 1e8, 1e-15, 1e15], 1e-3)


@pytest.mark.parametrize("name", ["bounds", "simplex", "l1_ball", "l2_ball", "l1", "group_l1"])
@pytest.mark.slow
def test_a_given_tolerance_and_a_huge_first_step(name, x64):
    check_all(name, np.float64, [1], 1e-8, tol=1e-11, initial_step=1e30)


@pytest.mark.parametrize("name", ["bounds", "elastic_net", "bounded_l1"])
@pytest.mark.slow
def test_a_diagonal_preconditioner_leaves_the_answer_alone(name, x64):
    check_all(name, np.float64, [1, 1e9], 1e-7, precondition=np.logspace(0, 1.4, N))


@pytest.mark.parametrize(
    "options",
    [{"rule": rule} for rule in ("bb1", "bb2", "abbmin", "mbb", "lmsd")]
    + [{"safeguard": safeguard} for safeguard in ("zhang_hager", "armijo", "stabilize")],
    ids=str,
)
def test_other_rules_and_safeguards(options, x64):
    check_all("bounded_l1", np.float64, [1], 1e-8, tol=1e-11, **options)


def test_group_l1_is_the_multi_task_lasso_and_adds_to_the_value(x64):
    a, b = A[0], B.T
    expected = MultiTaskLasso(0.3, **EXACT).fit(a, b).coef_.T
    sol = jaxbb.minimize(
        misfit, np.ones((N, SEEDS)), (a, b, float(SEEDS)), prox=prox.group_l1(0.3), tol=1e-10
    )
    assert_allclose(sol.x, expected, atol=1e-8)
    assert_array_equal(sol.x == 0, expected == 0)
    penalty = 0.3 * np.linalg.norm(expected, axis=1).sum()
    assert_allclose(sol.value, np.sum((a @ expected - b) ** 2) / 40 + penalty, rtol=1e-12)


@pytest.mark.slow
def test_an_intercept_is_left_unpenalized_in_a_mixed_pytree(x64, strict):
    expected = Lasso(0.05, tol=1e-14).fit(A[0], B[0] + 5)
    sol = jaxbb.minimize(
        lambda p: misfit(p["w"], A[0], B[0] + 5 - p["c"].astype(float)),
        {"w": np.zeros(N), "c": np.float32(0)},
        prox=prox.l1({"w": 0.05, "c": 0.0}),
        bounds=({"w": None, "c": 0}, 10),
    )
    assert sol.success and sol.x["c"].dtype == np.float32
    assert_allclose(sol.x["w"], expected.coef_, atol=1e-4)
    assert_allclose(sol.x["c"], expected.intercept_, atol=1e-4)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (prox.l1(1.0), [2.4 + 3.2j, 0]),
        (prox.l1_ball(2.0), [1.2 + 1.6j, 0]),
        (prox.l2_ball(1.0), np.array([3 + 4j, 0.5j]) / 25.25**0.5),
    ],
)
@pytest.mark.slow
def test_complex_variables_shrink_in_modulus(term, expected):
    target = jnp.array([3 + 4j, 0.5j])
    sol = jaxbb.minimize(lambda z: jnp.sum(abs(z - target) ** 2) / 2, 0 * target, prox=term)
    assert sol.success
    assert_allclose(sol.x, expected, rtol=1e-4)


@pytest.mark.slow
def test_long_vectors_reach_the_optimality_that_they_report(x64):
    target, weights = np.random.default_rng(1).normal(size=5000), np.linspace(1, 50, 5000)
    sol = jaxbb.minimize(
        lambda x: jnp.sum(weights * (x - target) ** 2) / 2, np.zeros(5000), bounds=(-1, 1), tol=1e-9
    )
    assert sol.success
    assert_allclose(sol.x, target.clip(-1, 1), atol=1e-9)
    assert_allclose(sol.optimality, abs(np.clip(sol.x - sol.grad, -1, 1) - sol.x).max(), atol=1e-15)


@pytest.mark.slow
def test_minimizer_takes_the_same_steps(x64):
    options = {"prox": prox.l1(0.05), "bounds": (0, None), "tol": 1e-10}
    solver = jaxbb.Minimizer(misfit, **options)
    state = solver.init(STARTS[2], A[2], B[2])
    while not solver.done(state):
        state = solver.step(state, A[2], B[2])
    assert_allclose(solver.result(state).x, references("bounded_l1")[2], atol=1e-8)
