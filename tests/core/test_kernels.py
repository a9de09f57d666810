"""The hint for one CPU kernel changes no result, and gets nothing that would abort XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxbb
from jaxbb._runtime.internals import kernels, trace
from jaxbb._runtime.internals.jaxprs import equations
from jaxbb._runtime.internals.kernels import as_one_kernel, fits_one_kernel, with_scalar_kernels
from jaxbb._runtime.internals.splits import entries

pytestmark = pytest.mark.skipif(not kernels._takes_hint(), reason="this backend gets no hint")


def hints(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("xla_cpu_small_call")


def test_grouping_scalars_changes_no_result():
    def function(vector, scalar):
        norm = jnp.sqrt(jnp.sum(vector**2) + scalar)
        return {"unit": vector / norm, "both": (scalar, jnp.exp(norm) / norm), "constant": 2.0}

    arguments = (np.linspace(0, 0.1, 100, dtype="float32"), np.float32(3))
    grouped = jax.jit(with_scalar_kernels(trace(function, *arguments)))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6),
        grouped(*arguments),
        function(*arguments),
    )


def every_operation(x):
    above, index = x > 0.5, jnp.sum(x > 0.5, dtype="int32")
    bits = lax.iota("uint32", x.size)
    first, second = jnp.split(x, 2)
    smooth = [jnp.arctan, jnp.cos, jnp.cosh, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sin]
    smooth += [jnp.sinh, jnp.sqrt, jnp.square, jnp.tan, jnp.tanh, jnp.abs, jnp.sign, jnp.copy]
    smooth += [lax.logistic, lax.rsqrt, lax.stop_gradient, jnp.cumsum, jnp.flip, jax.nn.relu]
    smooth += [jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctanh, jnp.cbrt, jnp.exp2, jnp.log2]
    smooth += [lax.erf, lax.erfc, lax.erf_inv, lax.lgamma, lax.digamma, lax.bessel_i0e]
    smooth += [jnp.ceil, jnp.floor, jnp.round, jnp.argmax, jnp.argmin, lax.bessel_i1e]
    return [
        [function(x) for function in smooth],
        [jnp.arccosh(1 + x), jnp.arctan2(x, 2), lax.clamp(x / 2, x * x, x), jnp.tile(x[:5], 2)],
        [lax.polygamma(jnp.ones_like(x), x), jnp.polyval(x[:3], x), stats.t.logpdf(x, 3)],
        [x[np.array([3, 1, 1])], x.at[index].set(2), x.at[1:].add(x[:-1]), x.at[index].add(x[0])],
        [jnp.tensordot(x[:5], x[:7], 0), jnp.einsum("ij,i->ij", x[:6].reshape(2, 3), x[:2])],
        lax.scan(lambda total, v: (total + v, total * v), x[0], x[:9]),
        [x.sum(), x.max(), x.min(), x[:9].prod(), above.any(), above.all(), x[0], x[index]],
        [x**3, x**x, -x / (1 - x), x % 0.3, jnp.minimum(x, 0.5), jnp.pad(x, 2), jnp.isfinite(x)],
        [~above | (x >= 0.7) & (x <= 0.8), (x < 0.2) != (x == 1), (bits ^ 5) >> 1],
        [lax.bitcast_convert_type(x.astype("float32"), "int32") >> 23 << 1],
        [jnp.stack([first, second]).T @ x[:2], x @ x, jnp.unstack(x.reshape(2, -1))],
        [
            jnp.concatenate([second, first]),
            entries(x[:9]),
            lax.dynamic_update_slice(x, first, (index,)),
        ],
        lax.cond(above[0], jnp.sin, jnp.cos, x),
        lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v, x),
        jax.grad(lambda v: jnp.sum(v * jnp.tanh(v)))(x),
    ]


@pytest.mark.parametrize("size", [10, 4094])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_listed_operation_runs_in_one_kernel(size, dtype, x64):
    x = np.random.default_rng(0).uniform(0.1, 0.9, size).astype(dtype)
    traced = trace(every_operation, x)
    newer = {"log2", "one_minus_square", "polynomial", "sinpi"}
    listed = kernels._IN_A_SOLVE - (newer if jax.__version_info__ < (0, 12) else set())
    assert {e.primitive.name for e in equations(traced.jaxpr)} == listed
    assert fits_one_kernel([traced])
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=1000 * np.finfo(dtype).eps),
        jax.jit(lambda x: as_one_kernel(every_operation, x))(x),
        jax.jit(every_operation)(x),
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum(jnp.tile(x, 64) ** 2),
        lambda x: jnp.tile(x, 64) @ jnp.tile(x, 64),
        lambda x: jnp.sum((x.reshape(8, 8) @ x.reshape(8, 8) - jnp.eye(8)) ** 2),
        pytest.param(
            lambda x: jnp.sum(x[np.array([3, 1, 4])] ** 2),
            marks=pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="it emits a scatter"),
        ),
        lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x)) ** 2),
    ],
    ids=["long sum", "long product", "matrices", "scatter", "fft"],
)
def test_work_that_needs_a_library_stays_out_of_the_kernel(function):
    x0 = np.linspace(0, 1, 64, dtype="float32")
    assert not fits_one_kernel([trace(jax.value_and_grad(function), x0)])
    assert jaxbb.minimize(function, x0, max_evals=9).value < function(x0)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.at[0].set(2 * x[0]).at[0].add(-x[0]),
        lambda x: x.reshape(2, 4).at[:, 1].add(x[1::4]).at[:, 1].add(-x[1::4]).ravel(),
        lambda x: jnp.zeros(8).at[::2].set(x[::2]).at[1::2].set(x[1::2]),
        lambda x: x[np.arange(8) * 3 % 8][np.arange(8) * 3 % 8],
        lambda x: lax.scan(lambda v, i: (v.at[i].set(x[i]), None), 0 * x, np.arange(8))[0],
    ],
    ids=["entry", "column", "strides", "permutation", "scan"],
)
def test_a_batch_that_indexes_its_variables_is_solved(change):
    def solve(target):
        return jaxbb.minimize(
            lambda x: jnp.sum(jnp.cosh(change(x) - target)), jnp.ones(8), tol=1e-5
        )

    targets = np.random.default_rng(0).normal(size=(3, 8)).astype("float32")
    assert_allclose(jax.vmap(solve)(targets).x, targets, atol=1e-4)


@pytest.mark.parametrize("lanes", [None, 1, 64])
def test_operands_that_xla_simplifies_away_do_not_abort_it(lanes):
    matrix = np.random.default_rng(0).normal(size=(900, 20)).astype("float32")

    def solve(t, ignored):
        def misfit(x):
            shift = lax.select(True, t, ignored) + jax.jit(lambda a, b: a)(0.0, 2 * ignored)
            return jnp.mean((matrix @ (x - shift)) ** 2)

        return jaxbb.minimize(misfit, jnp.zeros(20), rule="bb1", tol=1e-4, lanes=lanes).x

    t = np.linspace(1, 2, 70, dtype="float32")
    assert_allclose(jax.jit(jax.vmap(solve))(t, t), np.tile(t[:, None], 20), atol=1e-3)


def test_a_small_solve_is_one_kernel():
    def solve(x0):
        return jaxbb.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), x0).value

    assert hints(solve, np.zeros(100)) == 1 < hints(solve, np.zeros(5000))
