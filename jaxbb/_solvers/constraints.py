"""`Constraint`, and the way from a user's constraints to a method."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb import _tree as tree
from jaxbb._derivatives.kkt import with_kkt_derivatives
from jaxbb._live import Live
from jaxbb._methods.constrained.lagrangian import Constraints, Evaluation
from jaxbb._methods.constrained.method import Constrained
from jaxbb._methods.descent.method import Descent
from jaxbb._packing import Packing
from jaxbb._runtime.internals import Traced, trace, zeros_of
from jaxbb._settings import check_values, is_numeric, is_traced, settings
from jaxbb._solution import Solution
from jaxbb._solvers.options import RunOptions
from jaxbb._tree import Tree


@settings
class Constraint:
    """``lower <= fun(x, *args) <= upper``, for the ``constraints`` of a minimum or a fit.

    Equal limits make an equality. The solver scales the constraints itself, and needs only products
    with their Jacobian.

    Args:
        fun: A smooth function of the objective's arguments. It returns a real number, an array or
            a pytree of them.
        lower: ``None``, a scalar, or an array or pytree that broadcasts to what ``fun`` returns.
            Entries may be infinite, and may be traced.
        upper: Likewise.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> disc = jaxbb.Constraint(lambda x: x @ x, upper=2.0)
        >>> sol = jaxbb.minimize(jnp.sum, jnp.zeros(2), constraints=disc)
        >>> [round(v, 3) for v in sol.x.tolist()], round(float(sol.multipliers[0]), 3)
        ([-1.0, -1.0], 0.5)

    References:
        Andreani, Birgin, Martínez and Schuverdt (2007), On augmented Lagrangian methods with
        general lower-level constraints.
    """

    fun: Callable[..., Any]
    lower: Tree = None
    upper: Tree = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"A Constraint takes a function of x first, not {type(self.fun).__name__}. For a "
                "matrix A, write Constraint(lambda x: A @ x, lower, upper)."
            )
        if self.lower is None and self.upper is None:
            raise ValueError(
                "A Constraint needs a limit: lower=0 for fun(x) >= 0, upper=0 for fun(x) <= 0, or "
                "both for an equality."
            )
        check_values("A Constraint's lower", self.lower, lambda v: v < np.inf, "below inf")
        check_values("A Constraint's upper", self.upper, lambda v: v > -np.inf, "above -inf")
        if _are_crossed(self.lower, self.upper):
            raise ValueError(
                "A Constraint's lower is above its upper, so no point is feasible. The order is "
                "Constraint(fun, lower, upper)."
            )


def _are_crossed(lower: Tree, upper: Tree) -> bool:
    """As far as concrete arrays show. Anything else ends the solve as ``INFEASIBLE``."""
    try:
        return not is_traced(lower, upper) and bool(np.greater(lower, upper).any())
    except (TypeError, ValueError):
        return False


def resolve_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    found = tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
    for each in found:
        if not isinstance(each, Constraint):
            raise TypeError(
                "constraints must be a jaxbb.Constraint(fun, lower, upper) or a sequence of them, "
                f"not {type(each).__name__}. jaxbb.scipy_method takes SciPy's objects and dicts."
            )
    return tuple(
        dataclasses.replace(each, fun=Live(each.fun, _name(index, each.fun)))
        for index, each in enumerate(found)
    )


def constrain(
    descent: Descent,
    evaluate: Traced,
    constraints: tuple[Constraint, ...],
    args: tuple,
    packing: Packing,
) -> Constrained:
    """The method that runs ``descent``, which must need no Hessian, under the constraints."""
    traced = trace_constraints(constraints, descent.x0, args, packing.unpack)
    at = Evaluation._make(zeros_of((*evaluate.output_types(), traced.values.output_types())))
    # The tolerance is for the whole solve. A round has none, and ends when it is told to.
    inner = dataclasses.replace(
        descent,
        like=(at.value, at),
        tol=None if descent.tol is None else jnp.zeros_like(descent.tol),
        has_rays=False,
    )
    return Constrained(inner, traced, descent.tol)


def trace_constraints(
    constraints: tuple[Constraint, ...], x: Tree, args: tuple, unpack: Callable[[Tree], Tree]
) -> Constraints:
    """As functions of ``x``, which ``unpack`` turns into the user's variables."""
    names = [getattr(each.fun, "name", "A constraint") for each in constraints]

    def value(constraint: Constraint, name: str, x: Tree) -> Tree:
        return _as_rows(constraint.fun(unpack(x), *args), name, tree.scalar_dtype(x))

    traced = trace(lambda x: tuple(map(value, constraints, names, [x] * len(names))), x)
    rows = zeros_of(traced.output_types())
    lower, upper = zip(*map(_limits, constraints, rows, names), strict=True)
    return Constraints(traced, lower, upper)


def solve_constrained(method: Constrained, evaluate: Traced, run: RunOptions) -> Solution:
    solution, scales = run.run(method, evaluate, lambda state: state.scales)
    solution = dataclasses.replace(solution, method=method.descent.stepper.name)
    return with_kkt_derivatives(solution, evaluate, method, scales, run.linear_solver())


def _name(index: int, fun: Callable) -> str:
    name = getattr(fun, "__name__", "<lambda>")
    return f"constraints[{index}]" + ("" if name == "<lambda>" else f" ({name})")


def _as_rows(output: Any, name: str, dtype: np.dtype) -> Tree:
    def convert(leaf: Any) -> Array:
        if not is_numeric(leaf):
            cure = " Is its `return` missing?" if leaf is None else ""
            raise TypeError(f"{name} must return numbers or arrays, not {leaf!r}.{cure}")
        kind = jnp.result_type(leaf)
        if jnp.issubdtype(kind, jnp.complexfloating):
            raise TypeError(f"{name} must return real values. Return the real and imaginary parts.")
        if is_traced(leaf) and not jnp.issubdtype(kind, jnp.floating):
            raise TypeError(
                f"{name} must return floats, not {kind}. Return the quantity itself, and give its "
                "limits as lower and upper."
            )
        return jnp.asarray(leaf).astype(dtype)

    return convert(None) if output is None else jax.tree.map(convert, output)


def _limits(constraint: Constraint, rows: Tree, name: str) -> tuple[Tree, Tree]:
    def spread(side: str, limit: Tree, default: float) -> Tree:
        listed = isinstance(limit, tuple | list) and jax.tree_util.all_leaves([rows])
        try:
            return tree.broadcast(list(limit) if listed else limit, rows, side, default)
        except ValueError:
            given = (len(limit),) if listed else jax.tree.map(np.shape, limit)
            raise ValueError(
                f"{name} returns shape {jax.tree.map(np.shape, rows)}, but its {side} limit has "
                f"shape {given}. Give a scalar, or limits that broadcast to what it returns."
            ) from None

    return spread("lower", constraint.lower, -np.inf), spread("upper", constraint.upper, np.inf)
