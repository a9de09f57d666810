"""What the speed of a large solve rests on, as the compiler reports it."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb
from jaxbb import _stacks as stacks
from jaxbb._methods import secant
from jaxbb._runtime.internals import reductions, trace, uses

N = 100_000
VECTOR = jax.ShapeDtypeStruct((N,), "float32")


def energy(x, weights):
    return jnp.sum(weights * (jnp.exp(x) - x))


def spectrum(x):
    return jnp.sum(jnp.fft.irfft(jnp.fft.rfft(x.ravel()) ** 2) ** 2)


def compiled(function):
    return jax.jit(function).lower(VECTOR, VECTOR).compile()


def vectors(executable):
    memory = executable.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (4 * N)


@pytest.mark.parametrize("tol", [1e-3, None])
def test_a_solve_takes_eight_vectors_beyond_the_gradient_and_copies_none_in_its_loop(tol, cpu):
    solve = compiled(lambda x, weights: jaxbb.minimize(energy, x, (weights,), tol=tol))
    assert vectors(solve) - vectors(compiled(jax.value_and_grad(energy))) <= 8
    loops, entry = solve.as_text().split("ENTRY")
    copy = re.compile(rf"f32\[{N}\]\S* copy\(")
    assert copy.search(entry) and not copy.search(loops)


@pytest.mark.parametrize("change", [1e-6, 1e-3, 1.0, 1e3])
@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_products_from_norms_are_right_or_say_that_they_are_not(change, scale):
    rng = np.random.default_rng(0)
    old = (scale * rng.normal(size=5000)).astype("float32")
    new = (old * (1 - change * rng.random(5000))).astype("float32")
    step = jnp.float32(1 / scale)
    s, z = -old.astype(float) / scale, (new.astype(float) - old) / scale
    expected = (s @ s, s @ z, z @ z)

    norms = (jnp.sum(jnp.square(v)) for v in (old, new, new - old))
    quick, trusted = secant.products_from_norms(*norms, step)
    if change == 1:
        assert trusted == (scale == 1)
    products = quick if trusted else secant.products_along(old, new, step)
    np.testing.assert_allclose(products, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("shape", "term"),
    [((N,), {}), ((250, 400), {}), ((N,), {"bounds": (0, 1)}), ((N,), {"prox": jaxbb.prox.l1(1)})],
)
@pytest.mark.slow
def test_pairs_take_at_most_thirty_vectors_and_their_stacks_are_never_copied(shape, term, cpu):
    x = jax.ShapeDtypeStruct(shape, "float32")
    # The pairs that the default keeps for a costly gradient, with an objective that takes no room.
    costly = jax.eval_shape(lambda x: jaxbb.minimize(spectrum, x, **term), x)
    pairs = int(re.search(r"memory=(\d+)", costly.method)[1])

    def solve(x, weights):
        return jaxbb.minimize(
            energy, x, (weights,), direction=jaxbb.directions.lbfgs(pairs), **term
        )

    executable = jax.jit(solve).lower(x, x).compile()
    assert vectors(executable) <= 30
    stack = ",".join(map(str, (pairs, *shape)))
    assert not re.search(rf"f32\[{stack}\]\S* copy\(", executable.as_text().split("ENTRY")[0])


@pytest.mark.parametrize(
    ("rows", "solve"),
    [
        (8, lambda x: jaxbb.fixed_point(jnp.cos, x)),
        (4, lambda x: jaxbb.minimize(energy, x, (x,), direction=jaxbb.directions.lbfgs(4))),
        (12, lambda x: jaxbb.minimize(energy, x, (x,), direction=jaxbb.directions.lbfgs(12))),
    ],
)
def test_no_loop_copies_a_stack_of_small_matrices(rows, solve, cpu):
    text = jax.jit(solve).lower(jnp.ones((30, 40))).compile().as_text()
    # The one that there may be is the start's, where two stacks are the same zeros.
    assert f"f32[{rows},30,40]" in text
    assert len(re.findall(rf"f32\[{rows},30,40\]\S* copy\(", text)) <= 1


@pytest.mark.parametrize("shape", [(50,), (5003,), (6000,), (40, 130), (2, 3000)])
def test_merged_reductions_equal_separate_ones(shape):
    @jax.named_scope(reductions.MERGEABLE)
    def measure(a, b, stack):
        largest = jnp.max(-jnp.abs(a))
        return jnp.sum(a * b), largest, stacks.products(stack, b), jnp.sum(b), jnp.sum(a / largest)

    a, b, *rows = np.random.default_rng(0).uniform(1, 2, (5, *shape)).astype("float32")
    separate = trace(measure, a, b, np.stack(rows))
    merged = reductions.with_merged_reductions(separate, on_cpu=True)
    assert uses(merged, "reduce") and not uses(merged, "reduce_max")
    chex.assert_trees_all_close(*(f(a, b, np.stack(rows)) for f in (merged, separate)), rtol=1e-4)
