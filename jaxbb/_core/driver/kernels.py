"""Gathering the scalar arithmetic of a turn into a few CPU kernels.

XLA's CPU backend compiles and launches a kernel for each scalar that a loop carries or shares, and
those are most of a solver's compile time. It has a hint, which it uses for its own small loops, to
compile a call as one kernel. The hint changes no result, and other backends do not get it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxbb._core.tracing import Traced

# Only operations that the one-kernel emitter is known to handle.
_PLAIN = frozenset(
    [
        "abs",
        "add",
        "and",
        "broadcast_in_dim",
        "concatenate",
        "convert_element_type",
        "div",
        "eq",
        "ge",
        "gt",
        "is_finite",
        "le",
        "lt",
        "integer_pow",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pad",
        "reduce_max",
        "reduce_min",
        "reduce_sum",
        "rem",
        "select_n",
        "sign",
        "slice",
        "sqrt",
        "squeeze",
        "stop_gradient",
        "sub",
    ]
)
_DTYPES = frozenset(map(jnp.dtype, ["bool", "int32", "int64", "float32", "float64"]))
_SHORT = 32


def with_scalar_kernels(function: Traced, lanes: int = 1) -> Any:
    """``function``, with each run of work on scalars and short vectors, per lane, as one call."""
    if jax.default_backend() != "cpu" or function.jaxpr.effects:
        return function
    jaxpr = function.jaxpr
    groups = _schedule(jaxpr.eqns, _SHORT * lanes)

    def evaluate(*args: Any) -> Any:
        inputs = [*function.consts, *jax.tree.leaves(args)]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        for index, (small, equations) in enumerate(groups):
            later = [v for _, rest in groups[index + 1 :] for e in rest for v in e.invars]
            part = _extract(jaxpr, equations, [*later, *jaxpr.outvars])
            run, operands = jaxpr_as_fun(ClosedJaxpr(part, [])), [values[v] for v in part.invars]
            results = jax.jit(run)(*operands) if small else run(*operands)
            if small and results:
                results[0] = set_xla_metadata(
                    results[0], xla_cpu_small_call="true", inlineable="false"
                )
            values.update(zip(part.outvars, results, strict=True))
        return function.out_tree.unflatten(
            jnp.asarray(v.val if isinstance(v, Literal) else values[v]) for v in jaxpr.outvars
        )

    return evaluate


def _schedule(equations: Sequence[JaxprEqn], short: int) -> list[tuple[bool, list[JaxprEqn]]]:
    """Alternating groups of other and of small equations, each as early as its inputs allow."""
    ready: dict[Var, int] = {}
    placed = []
    for equation in equations:
        after = max((ready.get(v, 0) for v in equation.invars if isinstance(v, Var)), default=0)
        group = after + (after % 2 != _is_small(equation, short))
        ready.update(dict.fromkeys(equation.outvars, group))
        placed.append((group, equation))
    placed.sort(key=lambda entry: entry[0])
    return [
        (bool(group % 2), [equation for _, equation in entries])
        for group, entries in itertools.groupby(placed, key=lambda entry: entry[0])
    ]


def _is_small(equation: JaxprEqn, short: int) -> bool:
    types = [v.aval for v in (*equation.invars, *equation.outvars)]
    if not all(_fits(t, short) for t in types):
        return False
    if equation.primitive.name == "jit":
        return all(_is_small(inner, short) for inner in equation.params["jaxpr"].eqns)
    return equation.primitive.name in _PLAIN


def _fits(array_type: Any, short: int) -> bool:
    if getattr(array_type, "dtype", None) not in _DTYPES:
        return False
    # One kernel cannot communicate, so it takes nothing that may be sharded.
    one_device = jax.device_count() == 1 and array_type.sharding.mesh.empty
    return math.prod(array_type.shape) <= (short if one_device else 1)


def _extract(whole: Jaxpr, equations: list[JaxprEqn], wanted: list[Any]) -> Jaxpr:
    made = {v for equation in equations for v in equation.outvars}
    read = [v for equation in equations for v in equation.invars if isinstance(v, Var)]
    return Jaxpr(
        [],
        list(dict.fromkeys(v for v in read if v not in made)),
        list(dict.fromkeys(v for v in wanted if isinstance(v, Var) and v in made)),
        equations,
        debug_info=whole.debug_info.with_unknown_names(),
    )
