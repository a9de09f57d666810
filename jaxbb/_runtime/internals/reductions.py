"""Several reductions in one pass over memory.

Sums and maxima that have one shape, and do not wait for each other, become one variadic reduction.
XLA fuses the arithmetic before it into that pass, where a CPU would otherwise store each product.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import Array, lax

from jaxbb._runtime.internals.branches import is_optional, with_bodies
from jaxbb._runtime.internals.jaxprs import Traced
from jaxbb._runtime.internals.rewriting import Values, rewritten

# The named scope of the reductions that a CPU may merge. It adds up a merged one in sequence, which
# is accurate enough for a step length but would blur the objective.
MERGEABLE = "jaxbb_mergeable"
_OPERATIONS = {
    "reduce_sum": (lax.add, 0),
    "reduce_max": (lax.max, -jnp.inf),
    "reduce_or": (lax.bitwise_or, False),
}
# A CPU vectorizes a lone sum of a long vector, but no merged one, which pays only for several. A
# shorter sum takes three kernels, or part of one if it is short.
_SEVERAL, _LONG, _SHORT = 4, 4096, 32
_SHORT_STACK = 8  # rows; a taller stack is left to the product of a matrix and a vector
# It runs in rows, which its threads share, and whose length bounds the rounding error.
_ROW_LENGTHS = (*range(1024, 31, -1), *range(1025, 4096))


def with_merged_reductions(step: Traced, on_cpu: bool) -> Traced:
    if step.jaxpr.effects or not _has_merges(step.jaxpr, on_cpu, seldom=False):
        return step
    return rewritten(step, functools.partial(_evaluate, on_cpu=on_cpu, seldom=False))


def _has_merges(jaxpr: Any, on_cpu: bool, seldom: bool) -> bool:
    here = any(merge for merge, _ in _rounds(jaxpr, on_cpu, seldom))
    return here or any(_is_branch_with_merges(equation, on_cpu) for equation in jaxpr.eqns)


def _is_branch_with_merges(equation: Any, on_cpu: bool) -> bool:
    if not is_optional(equation):
        return False
    bodies = equation.params.get("branches") or [equation.params["body_jaxpr"]]
    return any(_has_merges(body.jaxpr, on_cpu, seldom=True) for body in bodies)


def _evaluate(jaxpr: Any, inputs: Sequence[Any], on_cpu: bool, seldom: bool) -> list[Any]:
    values = Values(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for merge, group in _rounds(jaxpr, on_cpu, seldom):
        if merge:
            terms = [_terms(equation, values.read(equation.invars)) for equation in group]
            results = iter(_reduce([term for each in terms for term in each], on_cpu))
            for equation, each in zip(group, terms, strict=True):
                own = [next(results) for _ in each]
                values.write(equation, [jnp.stack(own)] if _rows(equation) else own)
            continue
        for equation in group:
            if _is_branch_with_merges(equation, on_cpu):
                # What seldom runs is merged to save memory, which is set aside for it all the time.
                inner = functools.partial(_evaluate, on_cpu=on_cpu, seldom=True)
                values.write(equation, with_bodies(equation, values.read(equation.invars), inner))
            else:
                values.run(equation)
    return values.read(jaxpr.outvars)


def _rounds(jaxpr: Any, on_cpu: bool, seldom: bool) -> list[tuple[bool, list[Any]]]:
    """The equations in groups, each as early as its inputs allow, and whether to merge it."""
    ready: dict[Any, int] = {}
    placed = []
    for equation in jaxpr.eqns:
        inputs = [v for v in equation.invars if isinstance(v, core.Var)]
        after = max((ready.get(v, 0) for v in inputs), default=0)
        shape = _reduced_shape(equation, on_cpu)
        ready.update(dict.fromkeys(equation.outvars, after + bool(shape)))
        placed.append(((after, shape), equation))
    placed.sort(key=lambda entry: entry[0])
    rounds = []
    for (_, shape), entries in itertools.groupby(placed, key=lambda entry: entry[0]):
        group = [equation for _, equation in entries]
        maxima = sum(equation.primitive.name == "reduce_max" for equation in group)
        # Maxima are often one and the same, which XLA sees as long as they stay apart.
        count = sum(_rows(equation) or 1 for equation in group) - on_cpu * max(maxima - 1, 0)
        least = _SEVERAL if on_cpu and math.prod(shape) >= _LONG else 2
        rounds.append((bool(shape) and (count >= least or (seldom and len(group) > 1)), group))
    return rounds


def _rows(equation: Any) -> int:
    """The number of rows, if the equation is the product of a few rows with a vector; or 0."""
    if equation.primitive.name != "dot_general" or not _is_mergeable(equation):
        return 0
    stack, vector = (v.aval for v in equation.invars)
    if any(map(jax.export.is_symbolic_dim, stack.shape)):
        return 0
    axes = tuple(range(vector.ndim))
    fits = equation.params["dimension_numbers"] == ((tuple(a + 1 for a in axes), axes), ((), ()))
    fits &= stack.shape[1:] == vector.shape and stack.dtype == vector.dtype
    # That product is faster within the cache, unless it has to flatten the rows.
    pays = vector.size >= _LONG or (vector.ndim > 1 and vector.size > _SHORT)
    return stack.shape[0] if fits and pays and stack.shape[0] <= _SHORT_STACK else 0


def _is_mergeable(equation: Any) -> bool:
    return MERGEABLE in str(equation.source_info.name_stack)


def _terms(equation: Any, operands: list[Array]) -> list[tuple[str, Array]]:
    if rows := _rows(equation):
        return [("reduce_sum", operands[0][row] * operands[1]) for row in range(rows)]
    return [(equation.primitive.name, operands[0])]


def _reduced_shape(equation: Any, on_cpu: bool) -> tuple[int, ...]:
    """The shape that is reduced, if the equation is a reduction that may be merged."""
    to_scalar = equation.primitive.name in _OPERATIONS and not equation.outvars[0].aval.shape
    if not (to_scalar or _rows(equation)):
        return ()
    operand = equation.invars[-1].aval
    plain = operand.dtype in (jnp.float32, jnp.float64, jnp.bool_) and operand.sharding.mesh.empty
    if not plain or any(map(jax.export.is_symbolic_dim, operand.shape)):
        return ()
    pays = operand.size > _SHORT and _is_mergeable(equation)
    return operand.shape if pays or not on_cpu else ()


def _reduce(terms: list[tuple[str, Array]], in_rows: bool) -> Sequence[Array]:
    operands = [operand for _, operand in terms]
    operations, identities = zip(*(_OPERATIONS[name] for name, _ in terms), strict=True)
    starts = [jnp.array(start, v.dtype) for start, v in zip(identities, operands, strict=True)]

    def along(arrays: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
        def combine(a: list[Array], b: list[Array]) -> list[Array]:
            return [operation(p, q) for operation, p, q in zip(operations, a, b, strict=True)]

        return lax.reduce(list(arrays), starts, combine, axes)

    if in_rows and operands[0].size >= _LONG:
        rows = [_as_rows(v, start) for v, start in zip(operands, starts, strict=True)]
        operands = list(along(rows, range(1, rows[0].ndim)))
    return along(operands, range(operands[0].ndim))


def _as_rows(array: Array, identity: Array) -> Array:
    if array.ndim > 1 and min(len(array), array.size // len(array)) >= 16:
        return array
    length = next((length for length in _ROW_LENGTHS if array.size % length == 0), 1024)
    padded = lax.pad(array.ravel(), identity, [(0, -array.size % length, 0)])
    return padded.reshape(-1, length)
