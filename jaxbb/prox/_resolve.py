"""From a user's ``bounds`` and ``prox`` arguments to one term."""

from typing import Any

import jax

from jaxbb._tree import Tree
from jaxbb.prox._base import Prox
from jaxbb.prox._box import box
from jaxbb.prox._penalties import Bounded, elastic_net


def resolve_prox(bounds: Any, prox: Any) -> Prox | None:
    """The term that the two arguments stand for. Check it against ``x`` with `check_prox`."""
    if prox is not None and not isinstance(prox, Prox):
        raise TypeError(
            f"prox must be an object from jaxbb.prox, such as jaxbb.prox.l1(0.1), not {prox!r}. "
            "Wrap a projection as jaxbb.prox.projection(fn), and a proximal map as "
            "jaxbb.prox.custom(prox, penalty)."
        )
    if bounds is None:
        return prox
    pairs = isinstance(bounds, list) and any(isinstance(item, tuple | list) for item in bounds)
    if pairs or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise _bounds_error()
    if bounds[0] is None and bounds[1] is None:
        return prox
    if prox is None:
        return box(*bounds)
    if not isinstance(prox, elastic_net):
        raise ValueError(
            f"bounds cannot be combined with prox={type(prox).__name__}, because clipping its "
            "result is not the prox of the two together. Only l1 and elastic_net combine with "
            "bounds; otherwise give the joint map as jaxbb.prox.custom or jaxbb.prox.projection."
        )
    return Bounded(prox, box(*bounds))


def check_prox(prox: Prox | None, x: Tree) -> None:
    """Refuse a term that does not fit ``x``, as far as its concrete settings show."""
    if prox is None:
        return
    sides = prox.bounds if isinstance(prox, Bounded) else prox
    # Two (min, max) pairs for two variables would otherwise pass for (lower, upper).
    pairs = isinstance(sides, box) and tuple in (type(sides.lower), type(sides.upper))
    if pairs and jax.tree_util.all_leaves([x]):
        raise _bounds_error()
    prox._check(x)


def _bounds_error() -> TypeError:
    return TypeError(
        "bounds must be a tuple (lower, upper), each None, a scalar, an array or a pytree like x0, "
        "not one (min, max) pair per variable. Convert such pairs with "
        "bounds=tuple(np.array(pairs).T), writing inf for None, and SciPy's Bounds with "
        "bounds=(b.lb, b.ub)."
    )
