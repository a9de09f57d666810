"""The default: BB steps, along a bent gradient where the problem is small."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._settings import check_count, settings, static
from jaxbb._tree import Tree
from jaxbb.rules._adaptive import bbq
from jaxbb.rules._base import Secant

# Above this many unknowns, the passes over the pairs cost more than the evaluations they save.
_SMALL = 10_000


class DeflectedState(NamedTuple):
    pairs: tuple[tuple[Tree, Tree], ...]  # (s, y), scaled to s'y = 1, newest first; or zeros
    short: Array  # the short step of the newest


@settings
class deflected:
    """The short BB step, along the gradient as the last few secant pairs correct it.

    The direction is ``H g``, where ``H`` is ``short * I`` after a BFGS update by each pair. With
    ``memory=1`` that is the BB-scaled memoryless BFGS method. It works freely and with bounds.

    Args:
        memory: How many pairs are kept, at two vectors each.
    """

    memory: int = static(default=4)

    def __post_init__(self) -> None:
        check_count("memory", self.memory)

    def init(self, x: Tree) -> DeflectedState:
        pairs = tuple((tree.zeros_like(x), tree.zeros_like(x)) for _ in range(self.memory))
        return DeflectedState(pairs, jnp.ones((), tree.scalar_dtype(x)))

    def update(self, state: DeflectedState, pair: Secant) -> tuple[Array, DeflectedState]:
        newest = _conjugate(*tree.scale(1 / jnp.sqrt(pair.sy), (pair.s, pair.y)), *state.pairs[0])
        learnt = DeflectedState((newest, *state.pairs[:-1]), pair.short)
        # Without positive curvature there is nothing to learn, and room for a longer step.
        return tree.where(pair.sy > 0, (pair.short, learnt), (4 * pair.step, state))

    def deflect(self, state: DeflectedState, gradient: Tree) -> Tree:
        """``H g / short``, by the two-loop recursion."""
        # As a step, in the units of x, so that no scale of the objective overflows a product.
        direction, shares = tree.scale(state.short, gradient), []
        for s, y in state.pairs:
            shares.append(tree.dot(s, direction))
            direction = tree.axpy(-shares[-1], y, direction)
        for (s, y), share in zip(state.pairs[::-1], shares[::-1], strict=True):
            direction = tree.axpy(share / state.short - tree.dot(y, direction), s, direction)
        return tree.scale(1 / state.short, direction)


def _conjugate(s: Tree, y: Tree, s0: Tree, y0: Tree) -> tuple[Tree, Tree]:
    """A pair without its part along the previous one, if both fit one quadratic.

    An update by it then keeps the previous secant equation true, as an exact line search would.
    """
    u, v = tree.dot(s, y0), tree.dot(y, s0)
    fits = (jnp.abs(u - v) < 0.01) & (1 - u * v > max(1e-6, tree.epsilon(u) ** 0.5))
    u, v = jnp.where(fits, u, 0), jnp.where(fits, v, 0)
    return tree.scale(1 / jnp.sqrt(1 - u * v), (tree.axpy(-u, s0, s), tree.axpy(-v, y0, y)))


@settings
class auto(bbq):
    """`deflected` for up to 10,000 unknowns where it applies, and otherwise `bbq`.

    It applies in `jaxbb.minimize` with a backtracking safeguard, no preconditioner, and no term
    other than bounds.
    """


def settle(rule: Any, x: Tree, can_deflect: bool) -> Any:
    """The rule to run on ``x``."""
    small = tree.count(x) <= _SMALL
    return deflected() if isinstance(rule, auto) and can_deflect and small else rule
