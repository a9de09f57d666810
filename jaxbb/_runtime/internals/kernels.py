"""Fewer CPU kernels: one for a small solve, and a few for the scalar work of a larger one.

XLA's CPU backend compiles and launches a kernel for each value that a loop carries or shares, and
on a small problem that is most of the time. It has a hint, which it uses for its own small loops,
to compile a call as one kernel. Other backends do not get the hint.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax

from jaxbb._runtime.internals.branches import is_optional, with_bodies
from jaxbb._runtime.internals.jaxprs import Traced, equations
from jaxbb._runtime.internals.rewriting import Values

# Only operations that the one-kernel emitter is known to handle. tests/core/test_kernels.py runs
# them all.
# fmt: off
_PLAIN = frozenset({
    "abs", "add", "and", "broadcast_in_dim", "concatenate", "convert_element_type", "div", "eq",
    "ge", "gt", "integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not",
    "or", "pad", "reduce_max", "reduce_min", "reduce_sum", "rem", "select_n", "sign", "slice",
    "sqrt", "squeeze", "stop_gradient", "sub",
})
_IN_A_SOLVE = _PLAIN | {
    "acos", "acosh", "add_any", "argmax", "argmin", "asin", "asinh", "atan", "atan2", "atanh",
    "bessel_i0e", "bessel_i1e", "bitcast_convert_type", "cbrt", "ceil", "clamp", "cond", "copy",
    "cos", "cosh", "cumsum", "custom_jvp_call", "digamma", "dot_general", "dynamic_slice",
    "dynamic_update_slice", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "gather",
    "iota", "jaxbb_split", "jit", "lgamma", "log", "log1p", "log2", "logistic", "one_minus_square",
    "polygamma", "polynomial", "pow", "reduce_and", "reduce_or", "reduce_prod", "reshape", "rev",
    "round", "rsqrt", "scan", "scatter", "scatter-add", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sin", "sinh", "sinpi", "split", "square", "stack", "tan", "tanh",
    "tile", "transpose", "unstack", "while", "xor",
}
# fmt: on
_DTYPES = frozenset(map(jnp.dtype, ["bool", "int32", "int64", "float32", "float64"]))
_SOLVE_DTYPES = _DTYPES | {jnp.dtype("uint8"), jnp.dtype("uint32")}
# Those that `.ci/run` tests.
_TESTED_RELEASES = ((0, 10), (0, 12))
_SHORT = 32  # the longest vector that XLA sums in one stage
# XLA hands sums from this length on to a library, which one kernel cannot call.
_LIBRARY_SUM = 4096
# With a larger array than this in it, a solve gains more from threads.
_SMALL_ARRAY = 2**15


def _takes_hint() -> bool:
    # XLA aborts the process on what it cannot emit, so an untested release gets no hint.
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] in _TESTED_RELEASES


def fits_one_kernel(functions: Sequence[Traced]) -> bool:
    """Whether a loop made of these functions is small and plain enough for `as_one_kernel`."""
    if not _takes_hint() or any(function.jaxpr.effects for function in functions):
        return False
    return all(_suits_a_solve(e) for f in functions for e in equations(f.jaxpr))


def as_one_kernel(function: Callable, *operands: Any) -> Any:
    """``function(*operands)``, which must close over no traced array."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def run(*operands: Any) -> Any:
        return function(*operands), jax.tree.map(core.primitives.copy_p.bind, operands)

    # The emitter aborts on an operand that nothing reads. Returning each one, at no cost, keeps it
    # read whatever XLA simplifies, and the barrier keeps XLA from putting a constant in its place.
    if (
        jax.sharding.get_abstract_mesh().manual_axes
    ):  # where one barrier would make all its operands vary alike
        operands = jax.tree.map(lax.optimization_barrier, operands)
    else:
        operands = lax.optimization_barrier(operands)
    results, structure = jax.tree.flatten(jax.jit(run)(*operands)[0])
    # The hint is moved from a result to the call that made it.
    results[:1] = set_xla_metadata(results[:1], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, results)


def with_scalar_kernels(function: Traced, lanes: int = 1) -> Any:
    """``function``, with each run of work on scalars and short vectors, per lane, as one call."""
    if not _takes_hint() or function.jaxpr.effects:
        return function

    def evaluate(*args: Any) -> Any:
        inputs = [*function.consts, *jax.tree.leaves(args)]
        outputs = _in_kernels(function.jaxpr, inputs, _SHORT * lanes)
        return function.out_tree.unflatten(map(jnp.asarray, outputs))

    return evaluate


def _in_kernels(jaxpr: Any, inputs: Sequence[Any], short: int) -> list[Any]:
    values = Values(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    groups = _schedule(jaxpr.eqns, short)
    for index, (small, group) in enumerate(groups):
        if small:
            later = [v for _, rest in groups[index + 1 :] for e in rest for v in e.invars]
            part = _extract(jaxpr, group, [*later, *jaxpr.outvars])
            run = core.jaxpr_as_fun(core.ClosedJaxpr(part, []))
            values.write(part, as_one_kernel(run, *values.read(part.invars)))
            continue
        for equation in group:
            if is_optional(equation):
                inner = functools.partial(_in_kernels, short=short)
                values.write(equation, with_bodies(equation, values.read(equation.invars), inner))
            else:
                values.run(equation)
    return values.read(jaxpr.outvars)


def _schedule(equations: Sequence[Any], short: int) -> list[tuple[bool, list[Any]]]:
    """Alternating groups of other and of small equations, each as early as its inputs allow."""
    ready: dict[Any, int] = {}
    placed = []
    for equation in equations:
        after = max(
            (ready.get(v, 0) for v in equation.invars if isinstance(v, core.Var)), default=0
        )
        group = after + (after % 2 != _is_small(equation, short))
        ready.update(dict.fromkeys(equation.outvars, group))
        placed.append((group, equation))
    placed.sort(key=lambda entry: entry[0])
    return [
        (bool(group % 2), [equation for _, equation in entries])
        for group, entries in itertools.groupby(placed, key=lambda entry: entry[0])
    ]


def _is_small(equation: Any, short: int) -> bool:
    types = [v.aval for v in (*equation.invars, *equation.outvars)]
    if not all(_fits(t, short) for t in types):
        return False
    if equation.primitive.name == "jit":
        return all(_is_small(inner, short) for inner in equation.params["jaxpr"].eqns)
    return equation.primitive.name in _PLAIN


def _suits_a_solve(equation: Any) -> bool:
    name = equation.primitive.name
    types: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
    if name not in _IN_A_SOLVE or not all(_fits(t, _SMALL_ARRAY, _SOLVE_DTYPES) for t in types):
        return False
    if name == "dot_general":
        # Products of two matrices go to a library too, and those of two vectors become sums.
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        if not contracted:  # it becomes a plain multiplication
            return equation.params["precision"] is None
        length = math.prod(types[0].shape[axis] for axis in contracted)
        by_vector = not batch and length in (types[0].size, types[1].size)
        return by_vector and length < _LIBRARY_SUM and len({t.dtype for t in types}) == 1
    if name.startswith("scatter"):
        # JAX 0.10 can emit only what becomes the update of a slice, as a single index does.
        return jax.__version_info__ >= (0, 12) or math.prod(types[1].shape[:-1]) == 1
    return not name.startswith(("reduce", "cumsum")) or types[0].size < _LIBRARY_SUM


def _fits(array_type: Any, short: int, dtypes: frozenset = _DTYPES) -> bool:
    if getattr(array_type, "dtype", None) not in dtypes:
        return False
    if any(map(jax.export.is_symbolic_dim, array_type.shape)):
        return False
    # One kernel cannot communicate, so it takes nothing that may be sharded.
    one_device = jax.device_count() == 1 and array_type.sharding.mesh.empty
    return math.prod(array_type.shape) <= (short if one_device else 1)


def _extract(whole: Any, equations: list[Any], wanted: list[Any]) -> Any:
    made = {v for equation in equations for v in equation.outvars}
    read = [v for equation in equations for v in equation.invars if isinstance(v, core.Var)]
    return core.Jaxpr(
        [],
        list(dict.fromkeys(v for v in read if v not in made)),
        list(dict.fromkeys(v for v in wanted if isinstance(v, core.Var) and v in made)),
        equations,
        debug_info=whole.debug_info.with_unknown_names(),
    )
