"""Any pytree and dtype is solved, silently, and compiled once."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxbb

pytestmark = pytest.mark.filterwarnings("error")


def bowl(tree):
    parts = [jnp.sum(jnp.abs(leaf - 2) ** 2).astype(float) for leaf in jax.tree.leaves(tree)]
    return sum(weight * part for weight, part in enumerate(parts, 1))


@pytest.mark.parametrize(
    ("x0", "dtypes"),
    [
        (np.zeros((2, 2), "float32"), ["float32"]),
        (0, ["float64"]),
        ([0, 1.0], ["float64", "float64"]),
        (np.arange(3), ["float64"]),
        (
            {"a": np.float32(0), "b": (np.zeros(2), None, np.zeros(0)), "c": np.complex64(1j)},
            ["float32", "float64", "float64", "complex64"],
        ),
    ],
)
@pytest.mark.slow
def test_float_leaves_keep_their_dtype(x0, dtypes, x64, strict):
    solution = jaxbb.minimize(bowl, x0)
    assert solution.success and jax.tree.structure(solution.x) == jax.tree.structure(x0)
    for leaf, grad, dtype in zip(
        *map(jax.tree.leaves, (solution.x, solution.grad)), dtypes, strict=True
    ):
        assert leaf.dtype == grad.dtype == dtype
        np.testing.assert_allclose(leaf, 2, rtol=1e-4)


@pytest.mark.parametrize("x0", [[0, 0], (0.0, 1.0)])
def test_a_sequence_is_an_array_if_the_function_needs_one(x0):
    solution = jaxbb.minimize(lambda x: jnp.sum((x - 2) ** 2), x0)
    np.testing.assert_allclose(solution.x, [2, 2], rtol=1e-5)


def test_float32_variables_under_a_float64_objective(x64):
    data = np.random.default_rng(0).normal(size=(30, 4))
    solution = jaxbb.minimize(lambda w: jnp.sum((data @ w - 1) ** 2), np.zeros(4, "float32"))
    assert solution.success and (solution.x.dtype, solution.value.dtype) == ("float32", "float64")
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(data, np.ones(30))[0], atol=1e-5)


@pytest.mark.parametrize("own_gradient", [False, True])
@pytest.mark.slow
def test_complex_variables(own_gradient, strict):
    def fun(z):
        return (z.real - 2) ** 2 + 3 * (z.imag + 1) ** 2

    given = jax.value_and_grad(fun) if own_gradient else fun
    solution = jaxbb.minimize(given, 0j, value_and_grad=own_gradient)
    assert solution.success and solution.x == pytest.approx(2 - 1j, rel=1e-5)
    early = jaxbb.minimize(given, 0j, value_and_grad=own_gradient, max_evals=2)
    assert early.grad == pytest.approx(jax.grad(fun)(early.x))


@pytest.mark.parametrize("rule", ["auto", "bbq"])
@pytest.mark.slow
def test_half_precision_where_the_products_underflow(half, rule, strict):
    answer, weights = jnp.array([[1e-3, -2e-3, 3e-3], [0.1, 0.3, 1]], half)
    solver = jaxbb.Minimizer(lambda x: jnp.sum(weights * (x - answer) ** 2), rule=rule)
    state = first = solver.init(jnp.zeros(3, half))
    while not solver.done(state):
        state = solver.step(state)
        assert np.isfinite(np.float32(state.solve.method.stepper.x)).all()
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
    solution = solver.result(state)
    assert solution.success and solution.x.dtype == half
    np.testing.assert_allclose(np.float32(solution.x), np.float32(answer), rtol=0.05)


@pytest.mark.slow
def test_the_shape_of_the_tree_changes_no_step(x64):
    x0 = {"a": np.linspace(0, 1, 6).reshape(2, 3), "b": [np.float64(2), np.ones(2)]}
    flat, unravel = ravel_pytree(x0)

    def fun(x):
        return jnp.sum(jnp.arange(1, 10) * jnp.cosh(x))

    options = {"max_evals": 12, "tol": 0}
    of_tree = jaxbb.minimize(lambda tree: fun(ravel_pytree(tree)[0]), x0, **options).x
    expected = unravel(jaxbb.minimize(fun, flat, **options).x)
    assert fun(ravel_pytree(expected)[0]) < 45.1
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), of_tree, expected)


@pytest.mark.slow
def test_a_thousand_solves_compile_once_and_keep_nothing(caplog):
    def fun(x, target, power):
        return jnp.sum((x - target) ** 2) * power

    def solve(k):
        rule = jaxbb.rules.abb(0.1 + k / 2000)
        options = {"rule": rule, "tol": 1e-2 + k / 1e6, "max_evals": 100 + k}
        return jaxbb.minimize(fun, np.zeros(2), (np.full(2, k / 9), 1 + k % 3), **options)

    def footprint():
        gc.collect()
        return np.array([len(jax.live_arrays()), len(gc.get_objects())])

    with jax.log_compiles():
        solve(0)
        assert "Compiling" in caplog.text
        caplog.clear()
        assert all(solve(k).success for k in range(1, 20))
    assert "Compiling" not in caplog.text
    before = footprint()  # the records of a log would count too
    assert all(solve(k).success for k in range(1000))
    assert np.all(footprint() - before <= [0, 200])


def test_a_discarded_closure_is_released():
    def solve_and_forget():
        data = jnp.arange(100.0)
        assert jaxbb.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).success
        return weakref.ref(data)

    data = solve_and_forget()
    gc.collect()
    assert data() is None
