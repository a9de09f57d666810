"""Finding a column of observations that has been broadcast against a vector of predictions."""

import warnings
from typing import Any

import jax.extend.core as core

_ARITHMETIC = ("add", "div", "mul", "sub")


def warn_of_columns(closed: Any, num_variables: int, name: str) -> None:
    """Warn if a shape (n, 1) meets a shape (n,), and the function makes no use of the square.

    Pairwise terms are meant if they come from an added axis, or are summed along one axis, or
    meet another square array. ``closed`` takes the variables first.
    """
    jaxpr = closed.jaxpr
    moving, widened, squares = set(jaxpr.invars[:num_variables]), set[Any](), dict[Any, int]()
    for equation in jaxpr.eqns:
        operands: list[Any] = [v for v in equation.invars if isinstance(v, core.Var)]
        shapes = [getattr(v.aval, "shape", ()) for v in (*operands, *equation.outvars)]
        if n := next((squares[v] for v in operands if v in squares), None):
            others = [v.aval.shape for v in operands if v not in squares]
            if (n, n) in others or not {(n, n), (n * n,), ()}.issuperset(shapes[len(operands) :]):
                return
            squares.update((v, n) for v in equation.outvars if v.aval.shape)
        elif equation.primitive.name in _ARITHMETIC and len(operands) == 2:
            n = shapes[2][0] if shapes[2] else 1
            crossed = n != 1 and {shapes[0], shapes[1]} == {(n, 1), (1, n)}
            column = operands[shapes[0] != (n, 1)]
            if crossed and column not in widened and len(moving.intersection(operands)) == 1:
                squares[equation.outvars[0]] = n
        if not moving.isdisjoint(operands):
            moving.update(equation.outvars)
        if equation.primitive.name == "broadcast_in_dim" or not widened.isdisjoint(operands):
            widened.update(v for v in equation.outvars if v.aval.shape[1:] == (1,))
    for n in set(squares.values()):
        warnings.warn(
            f"{name} combines an array of shape {(n, 1)} with one of shape {(n,)}, which gives "
            f"{n * n} terms in shape {(n, n)}. If that is a column of observations, flatten it "
            "with .ravel(). If every pair is meant, add the axis within the function, as "
            "v[:, None].",
            stacklevel=2,
        )
