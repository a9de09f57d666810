"""What a traced function costs, from the shapes in its equations alone.

The unit is one entry of a pass over memory. The weights are rough ratios on a CPU, and are the same
on every platform, so that a choice made from them is too.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax

# fmt: off
_FREE = frozenset({
    "broadcast_in_dim", "convert_element_type", "copy", "iota", "pvary", "reshape", "reshard",
    "sharding_constraint", "slice", "split", "jaxbb_split", "squeeze", "stop_gradient", "transpose",
})
_ROOTS = frozenset({"div", "rsqrt", "sqrt"})
_SPECIAL = frozenset({
    "acos", "asin", "asinh", "atan", "atan2", "cos", "cosh", "cumsum", "digamma", "erf", "erf_inv",
    "erfc", "exp", "exp2", "expm1", "lgamma", "log", "log1p", "logistic", "pow", "sin", "sinh",
    "tan", "tanh",
})
_FACTORIZATIONS = frozenset({"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"})
# fmt: on
# What a trace cannot show: the passes of a while loop, and the length of a symbolic axis.
_LOOP_PASSES, _SYMBOLIC_LENGTH = 20, 1000
# Launching the body of a loop.
_LAUNCH = 200


def estimate_cost(equations: Iterable[Any]) -> float:
    return sum(map(_of_equation, equations))


def _of_equation(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    inputs, outputs = ([*map(_shape, each)] for each in (equation.invars, equation.outvars))
    read, written = (max(map(math.prod, shapes), default=1) for shapes in (inputs, outputs))
    if name.endswith(("pure_callback", "io_callback", "ffi_call", "pallas_call")):
        return math.inf
    values = [v for p in params.values() for v in (p if isinstance(p, tuple | list) else [p])]
    if name.startswith("scatter"):
        return 5 * math.prod(inputs[-1])
    if inner := [estimate_cost(value.eqns) for value in values if hasattr(value, "eqns")]:
        if name in ("scan", "while", "jaxbb_batch"):
            return _length(params.get("length", _LOOP_PASSES)) * (sum(inner) + _LAUNCH)
        return max(inner) if name == "cond" else sum(inner)
    if name == "dot_general":
        (contracted, _), _ = params["dimension_numbers"]
        return max(read, written * math.prod(inputs[0][axis] for axis in contracted) / 4)
    if name == "conv_general_dilated":
        return written * math.prod(inputs[1]) / inputs[1][params["dimension_numbers"].rhs_spec[0]]
    if name in ("fft", "sort"):
        return (1 if name == "fft" else 10) * max(read, written) * math.log2(max(read, 2))
    if name in _FACTORIZATIONS:
        return read * min(inputs[0][-2:])
    if name in ("gather", "dynamic_slice"):
        return 3 * written
    if name == "dynamic_update_slice":
        return math.prod(inputs[1])
    if name.startswith("reduce"):
        return read
    # Plain arithmetic is fused, several operations to a pass.
    return written * (
        0 if name in _FREE else 1 if name in _ROOTS else 5 if name in _SPECIAL else 0.25
    )


def _shape(variable: Any) -> list[int]:
    return [*map(_length, getattr(variable.aval, "shape", ()))]


def _length(size: Any) -> int:
    return _SYMBOLIC_LENGTH if jax.export.is_symbolic_dim(size) else size
