"""Derivatives of smooth solutions, in every mode and under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbb

A = np.array([[4.0, 1.0], [1.0, 3.0]])


def exponential(x, t):
    return jnp.exp(x) - t * x


def log_by_solve(t, fun=exponential, **options):
    return jaxbb.minimize(fun, 0.0, (t,), **options).x


@pytest.mark.slow
def test_closures_and_args_agree_without_jit():
    assert_allclose(jax.grad(lambda t: jaxbb.minimize(lambda x: (x - t**2) ** 2, 0.0).x)(3.0), 6)
    by_args = jax.grad(lambda t: jaxbb.minimize(lambda x, t: (x - t**2) ** 2, 0.0, (t,)).x)
    assert_allclose(by_args(3.0), 6)


@pytest.mark.slow
def test_the_whole_solution_passes_through_both_modes(strict):
    def solve(t):
        sol = jaxbb.minimize(
            lambda x: (exponential(x, t), {"square": x**2 + t, "count": jnp.int32(1)}),
            0.0,
            has_aux=True,
            history=True,
            max_evals=50,
        )
        return jnp.stack([sol.x, sol.value, sol.aux["square"], sol.grad]), sol

    expected = [0.5, -np.log(2), np.log(2) + 1, 0]
    _, (tangent, whole) = jax.jit(lambda t: jax.jvp(solve, (t,), (1.0,)))(2.0)
    assert whole.num_evals.dtype == jax.dtypes.float0
    assert_allclose(tangent, expected, atol=1e-4)
    assert_allclose(jax.jit(jax.jacrev(solve, has_aux=True))(2.0)[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    "modes",
    [(a, b) for a in (jax.jacfwd, jax.jacrev) for b in (jax.jacfwd, jax.jacrev)]
    + [(jax.jacrev, jax.jacfwd, jax.jacrev)],
    ids=lambda modes: "-".join(mode.__name__ for mode in modes),
)
@pytest.mark.slow
def test_higher_orders(modes, x64, strict):
    def function(t):
        sol = jaxbb.minimize(exponential, 0.0, (t,))
        return jnp.stack([sol.x, sol.value])

    for mode in modes:
        function = mode(function)
    assert_allclose(jax.jit(function)(2.0), {2: [-0.25, -0.5], 3: [0.25, 0.25]}[len(modes)], 1e-7)


@pytest.mark.slow
def test_any_scale_of_the_cotangent_and_of_the_objective_in_float32():
    @jax.jit
    @jax.grad
    def gradient(t, outer, inner):
        sol = jaxbb.minimize(lambda x: inner * (x @ A @ x / 2 - t @ x), jnp.zeros(2))
        return outer * sol.x.sum()

    for outer, inner in [(1, 1), (1e-13, 1), (1e-25, 1), (1e25, 1), (1, 1e-20), (1, 1e20), (0, 1)]:
        found = gradient(jnp.ones(2), float(outer), float(inner))
        assert_allclose(found, outer * np.array([2, 3]) / 11, rtol=1e-4)


@pytest.mark.slow
def test_inside_scan_and_nested_vmap_with_a_warm_start():
    def total(ts):
        def body(x, t):
            x = jaxbb.minimize(exponential, x, (t,)).x
            return x, x

        return jax.lax.scan(body, 0.0, ts)[1].sum()

    ts = jnp.linspace(1.5, 4, 12).reshape(2, 2, 3)
    outside = jax.grad(lambda ts: jax.vmap(jax.vmap(total))(ts).sum())
    assert_allclose(jax.jit(outside)(ts), 1 / ts, rtol=1e-4)
    assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(ts[0]), 1 / ts[0], rtol=1e-4)


@pytest.mark.slow
def test_integers_and_keys_among_the_traced_inputs():
    def fun(x, t, index, key):
        return (x - t[index] * jax.random.uniform(key)) ** 2

    @jax.jit
    def both(t, index, key):
        passed = jaxbb.minimize(fun, 0.0, (t, index, key)).x
        return passed + jaxbb.minimize(lambda x: fun(x, t, index, key), 0.0).x

    keys = jax.random.split(jax.random.key(0), 2)
    found = jax.vmap(jax.grad(both), (None, 0, 0))(jnp.ones(2), jnp.arange(2), keys)
    assert_allclose(found, 2 * np.diag(jax.vmap(jax.random.uniform)(keys)), rtol=1e-5)


def test_the_start_and_the_settings_do_not_move_the_solution():
    def solve(x0, step, tol, diagonal):
        return jaxbb.minimize(
            exponential, x0, (2.0,), initial_step=step, tol=tol, precondition=diagonal
        ).x

    assert_allclose(jax.jit(jax.grad(solve, range(4)))(0.0, 0.1, 1e-5, 2.0), 0, atol=0)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_complex_variables_and_data(mode, x64, strict):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(5, 2)) + 1j * rng.normal(size=(5, 2)), rng.normal(size=5) + 0j

    def parts(solver, angles):
        z = solver(b * jnp.exp(1j * angles.astype(complex)))
        return jnp.stack([z.real, z.imag])

    def solve(b):
        return jaxbb.minimize(lambda z: jnp.sum(abs(a @ z - b) ** 2), np.zeros(2, complex)).x

    found = jax.jit(mode(lambda v: parts(solve, v)))(np.arange(5.0))
    expected = jax.jit(mode(lambda v: parts(lambda b: np.linalg.pinv(a) @ b, v)))(np.arange(5.0))
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
def test_a_pytree_of_mixed_precision(x64, strict):
    def total(t):
        def fun(p):
            return (p["a"].astype(float) - t) ** 2 + jnp.sum((p["b"] - p["a"].astype(float)) ** 2)

        x = jaxbb.minimize(fun, {"a": np.float32(0), "b": np.zeros(2)}, bounds=(-9, 9)).x
        return x["a"].astype(float) + x["b"].sum()

    assert_allclose(jax.jit(jax.grad(total))(2.0), 3, rtol=1e-4)


def test_data_that_reaches_only_some_leaves():
    def total(t):
        def fun(p):
            return t * p["a"] ** 2 / 2 - p["a"] + (p["b"] - 1) ** 2

        return sum(jaxbb.minimize(fun, {"a": 0.0, "b": 0.0}).x.values())

    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(total)))(2.0), [-0.25, 0.25], rtol=1e-4)


@jax.custom_vjp
def own_exp(x):
    return jnp.exp(x)


own_exp.defvjp(lambda x: (own_exp(x),) * 2, lambda y, cotangent: (y * cotangent,))


@pytest.mark.parametrize(
    ("mode", "bounds", "expected"),
    [
        (jax.grad, None, 0.5),
        (jax.jacfwd, None, 0.5),
        (jax.grad, (0, 5), 0.5),
        (jax.hessian, None, -0.25),
    ],
)
@pytest.mark.slow
def test_an_objective_with_a_custom_vjp(mode, bounds, expected):
    def solve(t):
        return log_by_solve(t, lambda x, t: own_exp(x) - own_exp(jnp.log(t)) * x, bounds=bounds)

    assert_allclose(jax.jit(mode(solve))(2.0), expected, rtol=1e-4)


def test_the_users_own_gradient_is_what_is_differentiated():
    def fun(x, t):
        return exponential(jax.lax.stop_gradient(x), t), jnp.exp(x) - t

    hessian = jax.hessian(lambda t: log_by_solve(t, fun, value_and_grad=True))
    assert_allclose(jax.jit(hessian)(2.0), -0.25, rtol=1e-4)


@pytest.mark.slow
def test_a_solve_inside_the_objective_of_another(x64):
    sol = jaxbb.minimize(lambda t: (log_by_solve(t) - 1) ** 2, 2.0, tol=1e-7)
    assert sol.success
    assert_allclose(sol.x, np.e, rtol=1e-6)


def softmax_fit(labels, x, **options):
    def loss(w):
        return -jnp.sum(labels * jax.nn.log_softmax(x @ w))

    return jax.nn.softmax(x @ jaxbb.minimize(loss, jnp.zeros((2, 3)), **options).x)


@pytest.mark.parametrize(
    ("mode", "dtype"),
    [
        (jax.jacfwd, "float32"),
        (jax.jacrev, "float32"),
        (jax.jacrev, "float64"),
        (jax.hessian, "float64"),
        (jax.hessian, "float32"),
    ],
)
@pytest.mark.slow
def test_a_flat_direction_that_does_not_matter(mode, dtype):
    """Two points and two features fit exactly, so the probabilities are the labels' shares."""
    with jax.enable_x64(dtype == "float64"):
        # No share is a half or a third, where some second derivatives would cancel to round-off.
        labels = jnp.array([[1.0, 2.2, 3.9], [4.1, 1.3, 0.9]])
        x = jnp.array([[1.0, 0.3], [0.2, 2.0]])
        found = jax.jit(mode(lambda labels: softmax_fit(labels, x)))(labels)
        expected = jax.jit(mode(lambda labels: labels / labels.sum(1, keepdims=True)))(labels)
    assert_allclose(found, expected, atol=1e-7 if dtype == "float64" else 1e-4)


def test_a_preconditioner_serves_the_linear_solve_too(x64):
    scales = np.logspace(0, 8, 30)

    def total(t):
        def fun(x):
            return x @ (scales * x) / 2 - t @ x

        return jaxbb.minimize(fun, 0 * t, precondition=1 / scales, derivative_max_evals=2).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(np.ones(30)), 1 / scales, rtol=1e-7)


def test_memory_does_not_grow_with_the_steps():
    def memory(budget):
        def total(t):
            options = {"max_evals": budget, "derivative_max_evals": budget, "bounds": (0, 1)}
            return jaxbb.minimize(lambda x: exponential(x, t).sum(), 0 * t, **options).x.sum()

        compiled = jax.jit(jax.grad(total)).lower(jnp.ones(20_000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10**6) < 40 * 4 * 20_000


def test_bad_scaling_that_the_default_rule_learns_does_not_hold_up_the_derivative(x64):
    scales = np.logspace(0, 8, 200)

    def total(t):
        def fun(x):
            return x @ (scales * x) / 2 - t @ x

        return jaxbb.minimize(fun, 0 * t, derivative_max_evals=150).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(np.sqrt(scales)), 1 / scales, rtol=1e-6)
