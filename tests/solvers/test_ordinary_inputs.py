"""Data as users have it gives the clean input's result, or a message that names the cause."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxbb

pytestmark = pytest.mark.filterwarnings("error")
PLAIN = {"rule": "bb1", "tol": 1e-4}
T = np.linspace(0, 1, 20)
Y = 2 * T + 1
LONG = np.array([5 * 10**9, 10**10])


def traced(solve, *args, **options):
    """What needs no compiler: a warning, an error, or silence."""
    return jax.eval_shape(lambda: solve(*args, **options))


@pytest.mark.slow
def test_long_integers_are_the_quantities_that_they_stand_for():
    def far(x):
        return jnp.sum((x - 2e9) ** 2)

    for upper in LONG, np.uint64(LONG), pd.Series(LONG), np.ma.array(LONG):
        sol = jaxbb.minimize(far, np.full(2, 1e9), bounds=(None, upper), rule="bb1", tol=1e4)
        assert sol.success
        assert_allclose(sol.x, 2e9, rtol=1e-5)
    assert_allclose(jaxbb.prox.box(-(10**10), LONG.tolist())(jnp.full(2, 7e9)), [5e9, 7e9])
    assert_allclose(jaxbb.prox.l1(LONG)(jnp.full(2, 2e10)), [1.5e10, 1e10])
    assert_allclose(jaxbb.prox.simplex(10**10)(jnp.zeros(2)), 5e9)
    assert_allclose(jnp.asarray(jaxbb.Constraint(jnp.sin, upper=LONG).upper), LONG)
    optimizer = jaxbb.bb("bb1", bounds=(LONG, None))
    params = jnp.zeros(2)
    updates, _ = optimizer.update(jnp.ones(2), optimizer.init(params), params)
    assert_allclose(optax.apply_updates(params, updates), LONG)


@pytest.mark.slow
def test_any_kind_of_matrix_gives_the_same_solution():
    a = 5 * 10**9 * np.eye(2, dtype=int)
    for matrix in a, a.tolist(), pd.DataFrame(a), np.ma.array(a), scipy.sparse.csr_array(a):
        sol = jaxbb.solve_linear(matrix, pd.Series(LONG))
        assert sol.success
        assert_allclose(sol.x, [1, 2], rtol=1e-5)


SOLVERS = [jaxbb.minimize, jaxbb.least_squares, jaxbb.find_root, jaxbb.fixed_point]


@pytest.mark.parametrize("solve", [*SOLVERS, jaxbb.standard_errors])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (LONG, "do not fit"),
        (LONG[0], "do not fit"),
        (np.ma.masked_equal([1.0, 2.0], 2), "masked"),
        (pd.Series([1.0, 2.0]), r"pandas.*to_numpy"),
    ],
    ids=["array", "scalar", "masked", "series"],
)
def test_data_that_jax_would_misread_is_refused(solve, data, cause):
    for given in {"args": (data,)}, {"kwargs": {"data": data}}:
        with pytest.raises((TypeError, ValueError), match=cause):
            traced(solve, lambda x, data: jnp.sum(x - data), np.zeros(2), **given)


def test_a_mask_is_never_dropped():
    masked = np.ma.masked_equal([1.0, 2.0], 2)
    for call in (
        lambda: jaxbb.solve_linear(np.ma.masked_equal(np.diag([1.0, 2.0]), 2), np.ones(2)),
        lambda: jaxbb.solve_linear(np.eye(2), masked),
        lambda: jaxbb.minimize(jnp.sum, masked),
        lambda: jaxbb.minimize(jnp.sum, np.ones(2), bounds=(masked, None)),
        lambda: jaxbb.minimize(jnp.sum, np.ones(2), precondition=masked),
        lambda: jaxbb.Constraint(jnp.sin, masked),
    ):
        with pytest.raises(ValueError, match="masked array"):
            call()


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_mutable_array_is_named(solve):
    ref = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match=r"jax\.new_ref"):
        solve(lambda x: x - ref[...], 0.0)


@pytest.mark.parametrize(
    ("solve", "fun"),
    [
        (jaxbb.least_squares, lambda p, t, y: p[0] * t + p[1] - y[0]),
        (jaxbb.least_squares, lambda p, t, y: ((y[0] - p[0] * t) / 2).ravel()),
        (jaxbb.standard_errors, lambda p, t, y: p[0] * t + p[1] - y[0]),
        (jaxbb.minimize, lambda p, t, y: jnp.mean((p[0] * t + p[1] - y[0]) ** 2)),
        (jaxbb.minimize, lambda p, t, y: jnp.linalg.norm(p[0] * y[0] - t)),
        (jaxbb.minimize, lambda p, t, y: jnp.sum(jax.nn.softplus(-y[0] * (p[0] * t)))),
        (jaxbb.find_root, lambda p, t, y: p * jnp.sum(p[0] * t - y[0])),
    ],
)
def test_a_column_of_observations_is_named_by_both_shapes(solve, fun):
    with pytest.warns(UserWarning, match=r"\(20, 1\).*\(20,\)"):
        traced(solve, fun, np.ones(2), (T, [Y[:, None]]))


def test_pairwise_terms_that_are_meant_are_silent():
    column, square = Y[:, None], np.outer(T, Y)
    for fun in (
        lambda x: jnp.sum((x[:, None] - Y) ** 2),
        lambda x: jnp.sum((2 * x[:, None] - Y) ** 2),
        lambda x: jnp.sum(jnp.min((column - x) ** 2, axis=1)),
        lambda x: jnp.sum((column * x - square) ** 2),
        lambda x: x @ jnp.exp(-((jnp.asarray(column) - Y) ** 2)) @ x,
    ):
        assert traced(jaxbb.minimize, fun, T, **PLAIN).x.shape == T.shape


def near_one_and_two(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


@pytest.mark.parametrize("start", [tuple, np.array])
def test_scipys_pairs_get_a_warning_whose_advice_works(start):
    solve = functools.partial(jaxbb.minimize, near_one_and_two, **PLAIN)
    for pairs, x0 in [(((0, None), (0, None)), (0, 0)), (((-5, 5), (0, 10)), (1, 1))]:
        with pytest.warns(UserWarning, match=r"tuple\(zip\(\*pairs\)\)") as caught:
            traced(solve, start(x0), bounds=pairs)
        assert caught[0].filename == __file__
        assert_allclose(solve(start(x0), bounds=tuple(zip(*pairs, strict=True))).x, (1, 2), 1e-4)
    for x0 in (-1, 6), (20, 1):
        traced(solve, start(x0), bounds=((-5, 5), (0, 10)))


def test_every_taker_of_bounds_warns_of_pairs():
    bounds, x0 = ((0, None), (0, None)), jnp.zeros(2)
    for call in (
        lambda x0: jaxbb.least_squares(jnp.sin, x0, bounds=bounds),
        lambda x0: jaxbb.Minimizer(near_one_and_two, bounds=bounds, **PLAIN).init(x0),
        lambda x0: jaxbb.bb(bounds=bounds).init(x0),
    ):
        with pytest.warns(UserWarning, match="SciPy") as caught:
            jax.eval_shape(call, x0)
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "solve",
    [
        lambda t: jaxbb.minimize(lambda x: (x - t()) ** 2, 0.0, **PLAIN),
        lambda t: jaxbb.least_squares(lambda x: x - t(), 0.0),
        lambda t: jaxbb.fixed_point(lambda x: x / 2 + t() / 2, 0.0, tol=1e-4),
    ],
    ids=["minimize", "least_squares", "fixed_point"],
)
def test_integer_data_in_a_failed_lane_spoils_no_other(solve):
    @jax.jit
    @jax.grad
    def slope(a, counts):
        sol = jax.vmap(lambda n: solve(lambda: a / n))(counts)
        return jnp.where(sol.success, sol.x, 0).sum()

    assert slope(3.0, np.array([1, 2, 0, 4])) == pytest.approx(1.75, rel=1e-4)
    assert slope(3.0, np.zeros(4, int)) == 0


def test_an_option_that_needs_absurd_memory_is_refused_while_tracing():
    x0, plain = np.ones(100_000, "float32"), functools.partial(jaxbb.minimize, jnp.sum)
    for call, cure in [
        (lambda: plain(0.0, history=True, max_evals=np.inf), "history=True.*max_evals"),
        (lambda: jax.vmap(functools.partial(plain, history=True, **PLAIN))(x0), "history=True"),
        (lambda: plain(x0, direction="bfgs"), "direction=bfgs.*lbfgs"),
        (lambda: plain(x0, direction=jaxbb.directions.lbfgs(20_000)), "default memory"),
        (lambda: jaxbb.Minimizer(jnp.sum, direction="bfgs").init(x0), "direction=bfgs"),
        (lambda: jaxbb.least_squares(jnp.sin, x0, matrix_free=False), "matrix_free=True"),
        (lambda: jaxbb.standard_errors(jnp.sin, x0), "standard_errors.*Jacobian"),
    ]:
        with pytest.raises(ValueError, match=cure) as caught:
            traced(call)
        assert "limit is 8 GiB" in str(caught.value)


@pytest.mark.slow
def test_the_gradient_of_a_dense_fit_takes_the_memory_of_a_few_jacobians():
    def total(features, y):
        return jaxbb.least_squares(lambda x: jnp.tanh(features @ x) - y, jnp.zeros(100)).x.sum()

    types = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(100_000, 100), (100_000,)])
    compiled = jax.jit(jax.grad(total, (0, 1))).lower(*types).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 15 * 100_000 * 100 * 4
