"""No accelerator is needed to lower for one, and to see that nothing calls the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb

ACCELERATORS = ["cuda", "tpu"]


def exponential(x, t):
    return jnp.sum(jnp.exp(x) - t * x)


def _minimize(t, **options):
    return jaxbb.minimize(exponential, jnp.zeros_like(t), (t,), **options).x


def _minimizer(t):
    solver = jaxbb.Minimizer(exponential)
    return solver.result(solver.step(solver.init(jnp.zeros_like(t), t), t)).x


def _update(optimizer, t, **extras):
    return optimizer.update(t**2, optimizer.init(t), t, **extras)


SOLVERS = {
    "minimize": _minimize,
    "bounds": lambda t: _minimize(t, bounds=(0, 1), history=True),
    "simplex": lambda t: _minimize(t, prox=jaxbb.prox.simplex()),
    "solve_linear": lambda t: jaxbb.solve_linear(jnp.diag(t), t**2).x,
    "find_root": lambda t: jaxbb.find_root(lambda x: jnp.exp(x) - t, jnp.zeros_like(t)).x,
}
WITHOUT_DERIVATIVES = {
    "Minimizer": _minimizer,
    "bb": lambda t: _update(jaxbb.bb(), t, value=t.sum()),
    "scale_by_bb": lambda t: _update(jaxbb.scale_by_bb(), t),
    "sgd_bb": lambda t: _update(jaxbb.sgd_bb(5), t),
    "svrg_bb": lambda t: _update(jaxbb.svrg_bb(5), t, snapshot_grad=2 * t, full_grad=t),
}


def gradient(solve):
    return jax.grad(lambda t: solve(t).sum())


def export(function, shape, platforms=ACCELERATORS):
    """The text of the function, as exported for these platforms."""
    t = jax.ShapeDtypeStruct(shape, "float32")
    exported = jax.export.export(jax.jit(function), platforms=platforms)(t)
    assert list(exported.platforms) == platforms
    assert not exported.ordered_effects and not exported.unordered_effects
    return exported.mlir_module()


def assert_stays_on_the_device(text):
    assert not re.findall(r"custom_call @\w+|stablehlo\.(?:send|recv|infeed|outfeed)", text)
    assert "f64" not in text  # a TPU has none


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    ("transform", "shape"),
    [
        (lambda solve: solve, (8,)),
        (jax.vmap, (40, 8)),
        (gradient, (8,)),
        (lambda solve: gradient(jax.vmap(solve)), (5, 8)),
    ],
    ids=["alone", "batch", "gradient", "gradient of a batch"],
)
@pytest.mark.slow
def test_a_solver_lowers_for_accelerators(name, transform, shape):
    text = export(transform(SOLVERS[name]), shape)
    assert "stablehlo.while" in text
    assert_stays_on_the_device(text)


@pytest.mark.parametrize("name", WITHOUT_DERIVATIVES)
def test_steps_lower_for_accelerators(name):
    step = WITHOUT_DERIVATIVES[name]
    assert_stays_on_the_device(export(lambda t: (step(t[0]), jax.vmap(step)(t)), (5, 8)))


def test_a_long_vector_lowers_for_accelerators():
    assert_stays_on_the_device(export(_minimize, (100_000,)))


@pytest.mark.parametrize("asked", [{"progress": True}, {"callback": print}], ids=str)
def test_the_host_is_called_when_asked(asked):
    traced = jax.jit(jax.vmap(lambda t: _minimize(t, **asked))).trace(np.ones((5, 8), "float32"))
    with pytest.raises(AssertionError):
        assert_stays_on_the_device(traced.lower().as_text())


@pytest.mark.parametrize("shape", ["3, 2", "problems, 2"])
@pytest.mark.slow
def test_a_batch_exported_for_two_platforms_runs(shape):
    t = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), "float32")
    exported = jax.export.export(jax.jit(jax.vmap(_minimize)), platforms=["cpu", "cuda"])(t)
    t = np.arange(2, 8, dtype="float32").reshape(3, 2)
    np.testing.assert_allclose(exported.call(t), np.log(t), rtol=1e-4)


@pytest.mark.parametrize("batched", [False, True])
def test_a_fit_to_a_symbolic_number_of_rows_runs(batched):
    def fit(a, b):
        return jaxbb.minimize(lambda w: jnp.mean((a @ w - b) ** 2), jnp.zeros(2), tol=1e-5).x

    (rows,) = jax.export.symbolic_shape("rows")
    types = [jax.ShapeDtypeStruct((rows, n), "float32") for n in (2, 3)]
    fits = jax.vmap(fit, (None, 1), 1) if batched else lambda a, b: fit(a, b[:, 0])[:, None]
    a, b = np.split(np.random.default_rng(0).normal(size=(9, 5)).astype("float32"), [2], axis=1)
    found = jax.export.export(jax.jit(fits))(*types).call(a, b)
    np.testing.assert_allclose(found, np.linalg.lstsq(a, b)[0][:, : found.shape[1]], atol=1e-4)
