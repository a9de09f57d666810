"""What a GPU or a TPU is given, read from the lowered text and run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb
from jaxbb._runtime import schedule


def energy(x, weights):
    return jnp.sum(weights * (jnp.exp(x) - x)) + jnp.sum(jnp.diff(x) ** 2)


def lowered(function, *shapes, platform="cuda"):
    arguments = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def count(operation, text):
    return len(re.findall(rf"stablehlo\.{operation}\b", text))


@pytest.mark.parametrize(
    ("size", "options", "platform", "most_passes"),
    [
        (10**6, {"tol": 1e-3}, "cuda", 2),
        (10**6, {}, "tpu", 8),
        # These take lbfgs, whose units cost four or five passes.
        (10**4, {"bounds": (0.5, 2.0)}, "cuda", 14),
        (10**4, {"prox": jaxbb.prox.l1(0.1), "tol": 1e-3}, "cuda", 9),
    ],
)
def test_a_solve_is_one_loop_without_a_branch(size, options, platform, most_passes):
    def solve(x, weights):
        return jaxbb.minimize(energy, x, (weights,), **options).x

    text, on_cpu = (lowered(solve, (size,), (size,), platform=p) for p in (platform, "cpu"))
    assert count("while", text) == 1 and count("case", text) == count("if", text) == 0
    assert count("case", on_cpu) > 0 and "xla_cpu" not in text

    def passes(text):
        return len(re.findall(rf"stablehlo\.reduce\b.*\(tensor<{size}xf32>", text))

    assert passes(text) <= most_passes


def test_a_batch_has_one_loop_for_each_width_and_no_branch():
    def solve(weights):
        return jaxbb.minimize(energy, jnp.ones(5000), (weights,), tol=1e-3).x

    text = lowered(jax.vmap(solve), (640, 5000))
    assert count("while", text) == 2 and count("case", text) == 0  # 640 lanes, then 80


def test_the_step_of_a_minimizer_has_no_branch():
    solver = jaxbb.Minimizer(energy)
    text = lowered(lambda x, weights: solver.init(x, weights), (5000,), (5000,))
    assert count("while", text) == 1 and count("case", text) == 0


@pytest.mark.parametrize(
    ("backend", "asked"), [("gpu", "HIGHEST"), ("cpu", "lhs_precision_type = f32")]
)
def test_no_product_lets_an_accelerator_round_its_factors(backend, asked, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    jax.clear_caches()
    text = lowered(lambda a, b: jaxbb.solve_linear(a, b, assume_a="gen").x, (90, 90), (90,))
    jax.clear_caches()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all(asked in product for product in products)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


def misfit(x, a):
    return jnp.tanh(a @ x) - 0.5


def square(x, a):
    return misfit(x, a) @ misfit(x, a)


CALLS = {
    "minimize": lambda x, a: jaxbb.minimize(square, x, (a,)).x,
    "linear": lambda x, a: jaxbb.solve_linear(lambda v: a @ v, x).x,
    "root": lambda x, a: jaxbb.find_root(misfit, x, (a,)).x,
    "derivative": jax.grad(lambda x, a: jaxbb.least_squares(misfit, x, (a,)).x.sum(), 1),
    "fixed point": lambda x, a: jaxbb.fixed_point(misfit, x, (a,)).x,
    "Minimizer": lambda x, a: jaxbb.Minimizer(square).init(x, a),
    "uncertainty": lambda x, a: jaxbb.uncertainty(square, x, (a,)).covariance,
}


def precisions(name):
    products = re.findall(r"stablehlo\.dot_general.*", lowered(CALLS[name], (6,), (6, 6)))
    return {"HIGHEST" in product for product in products}


@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_rounds_no_product_of_the_users_function(name, as_on_a_gpu):
    assert precisions(name) == {True}


def test_a_precision_that_the_user_chose_is_kept(as_on_a_gpu):
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in precisions("minimize")


def test_a_fit_with_its_loops_written_out_is_right(as_on_a_gpu):
    a, b = np.split(np.random.default_rng(0).normal(size=(30, 5)), [4], axis=1)
    sol = jaxbb.least_squares(lambda x: a @ x - b[:, 0], np.zeros(4))
    assert sol.success
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(a, b[:, 0])[0], atol=1e-5)


def test_a_gpu_takes_a_subnormal_residual_for_zero(as_on_a_gpu):
    # No arithmetic touches the residual, so that a CPU keeps it as it is.
    sol = jaxbb.find_root(lambda x, r: r, np.ones(2, "f"), (np.float32([1e-40, 1]),), max_evals=1)
    assert sol.grad.tolist() == [0, 1]


def test_a_branch_of_the_objective_stays():
    def fun(x):
        return jax.lax.cond(x[0] > 0, lambda: x @ x, lambda: 2 * x @ x)

    assert count("case", lowered(lambda x: jaxbb.minimize(fun, x, tol=1e-3).x, (5000,))) > 0


@pytest.mark.parametrize("direction", ["gradient", "lbfgs"])
@pytest.mark.slow
def test_the_rewritten_iteration_takes_the_same_steps(direction, x64, monkeypatch):
    weights = np.random.default_rng(0).uniform(1, 100, 5000)

    def solve():
        jax.clear_caches()
        # It stops early, at its best point.
        options = {"direction": direction, "max_evals": 14, "history": True, "initial_step": 9.0}
        return jaxbb.minimize(lambda x: energy(x, weights), np.ones(5000), **options)

    expected, run, seen = solve(), schedule.run_pooled, []

    def as_cuda(batch, platforms, options):
        seen.append(platforms)
        return run(batch, ["cuda"], options)

    monkeypatch.setattr(schedule, "run_pooled", as_cuda)
    found = solve()
    assert seen and 0 < expected.num_steps < 13
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9)
