"""The default: BB steps, along a bent gradient where the problem is small."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._settings import check_count, settings, static
from jaxbb._tree import Tree
from jaxbb.rules._adaptive import bbq
from jaxbb.rules._base import Secant, usable

# Above this many unknowns, the passes over the pairs cost more than the evaluations they save.
_SMALL = 10_000
# How many pairs' worth of a uniform scale the diagonal returns to while it forgets.
_UNIFORM_WEIGHT = 0.1


class DeflectedState(NamedTuple):
    pairs: tuple[tuple[Tree, Tree], ...]  # (s, y), scaled to s'y = 1, newest first; or zeros
    s_squares: Tree  # sums over the scaled pairs, entry by entry
    y_squares: Tree
    scale: Array  # the short step in the metric of the diagonal; 0 before the first pair
    short: Array  # the short step of the newest pair


@settings
class deflected:
    """The short BB step, along the gradient as a diagonal and a few secant pairs correct it.

    The diagonal ``D`` is the step ``|s| / |y|`` of each variable alone, over the recent pairs that
    fit one quadratic. The move is ``-H g``, where ``H`` is ``D`` times the short step in that
    metric, after a BFGS update by each kept pair. It works freely and with bounds.

    Args:
        memory: How many pairs are kept. Each takes two vectors, and so does the diagonal.
    """

    memory: int = static(default=4)

    def __post_init__(self) -> None:
        check_count("memory", self.memory)

    def init(self, x: Tree) -> DeflectedState:
        dtype = tree.scalar_dtype(x)
        pairs = tuple((tree.zeros_like(x), tree.zeros_like(x)) for _ in range(self.memory))
        sums = (jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), x) for _ in range(2))
        return DeflectedState(
            pairs, next(sums), next(sums), jnp.zeros((), dtype), jnp.ones((), dtype)
        )

    def update(self, state: DeflectedState, pair: Secant) -> tuple[Array, DeflectedState]:
        s, y = tree.scale(1 / jnp.sqrt(pair.sy), (pair.s, pair.y))
        s0, y0 = state.pairs[0]
        u, v = tree.dot(s, y0), tree.dot(y, s0)
        fits = jnp.abs(u - v) < 0.01  # on a quadratic, both are s'A s0

        # Curvature met far away must fade quickly, or it would hold a variable back for good.
        kept = jnp.where(state.scale == 0, 0, jnp.where(fits, 1, 0.5)).astype(u.dtype)
        uniform = (1 - kept) * _UNIFORM_WEIGHT / tree.count(s)
        s_squares = _accumulate(state.s_squares, kept, uniform * pair.long, s)
        y_squares = _accumulate(state.y_squares, kept, uniform / pair.short, y)
        scale = 1 / tree.dot(y, tree.multiply(_diagonal(s_squares, y_squares), y))

        # Made conjugate to the previous pair, the new one leaves that secant equation true.
        conjugate = fits & (1 - u * v > max(1e-6, tree.epsilon(u) ** 0.5))
        u, v = jnp.where(conjugate, u, 0), jnp.where(conjugate, v, 0)
        newest = tree.scale(1 / jnp.sqrt(1 - u * v), (tree.axpy(-u, s0, s), tree.axpy(-v, y0, y)))

        learnt = DeflectedState(
            (newest, *state.pairs[:-1]), s_squares, y_squares, scale, pair.short
        )
        # Without positive curvature there is nothing to learn, and room for a longer step.
        return tree.where(usable(scale), (pair.short, learnt), (4 * pair.step, state))

    def deflect(self, state: DeflectedState, gradient: Tree) -> Tree:
        """``H g / short``, by the two-loop recursion."""
        direction, shares = gradient, []
        for s, y in state.pairs:
            shares.append(tree.dot(s, direction))
            direction = tree.axpy(-shares[-1], y, direction)
        direction = tree.multiply(_diagonal(state.s_squares, state.y_squares), direction)
        direction = tree.scale(jnp.where(state.scale == 0, 1, state.scale), direction)
        for (s, y), share in zip(state.pairs[::-1], shares[::-1], strict=True):
            direction = tree.axpy(share - tree.dot(y, direction), s, direction)
        return tree.scale(1 / state.short, direction)


def learnt_diagonal(state: Any) -> Tree:
    """The diagonal of a rule's memory; ``None`` if the rule learns none."""
    learns = isinstance(state, DeflectedState)
    return _diagonal(state.s_squares, state.y_squares) if learns else None


def _accumulate(sums: Tree, kept: Array, uniform: Array, newest: Tree) -> Tree:
    squares = jax.tree.map(lambda v: jnp.abs(v) ** 2 + uniform.astype(v.real.dtype), newest)
    return tree.axpy(kept, sums, squares)


def _diagonal(s_squares: Tree, y_squares: Tree) -> Tree:
    # Roots first, since the ratio of the sums can leave the range of float32.
    return jax.tree.map(lambda a, b: jnp.sqrt(a) * lax.rsqrt(b), s_squares, y_squares)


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
