"""Rules that read the last secant pair alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._settings import check_callable, check_fraction, check_positive, check_scalar, settings
from jaxbb._tree import Tree
from jaxbb.rules._base import Secant


class _Memoryless:
    def init(self, x: Tree) -> None:
        return None


@settings
class bb1(_Memoryless):
    """The long step, ``s's / s'y`` (Barzilai and Borwein 1988)."""

    def update(self, state: None, pair: Secant) -> tuple[Array, None]:
        return pair.long, None


@settings
class bb2(_Memoryless):
    """The short step, ``s'y / y'y`` (Barzilai and Borwein 1988)."""

    def update(self, state: None, pair: Secant) -> tuple[Array, None]:
        return pair.short, None


@settings
class positive(_Memoryless):
    """``|s| / |y|``, the geometric mean of the two steps (Dai, Al-Baali and Yang 2015)."""

    def update(self, state: None, pair: Secant) -> tuple[Array, None]:
        return jnp.sqrt(pair.long) * jnp.sqrt(pair.short), None


@settings
class alternate(_Memoryless):
    """The long step on odd ``k`` and the short one on even ``k`` (Dai and Fletcher 2005)."""

    def update(self, state: None, pair: Secant) -> tuple[Array, None]:
        return jnp.where(pair.count % 2 == 1, pair.long, pair.short), None


@settings
class abb(_Memoryless):
    """The short step if ``short / long < threshold``, else the long (Zhou, Gao and Dai 2006)."""

    threshold: ArrayLike = 0.5

    def __post_init__(self) -> None:
        check_fraction("threshold", self.threshold)

    def update(self, state: None, pair: Secant) -> tuple[Array, None]:
        return jnp.where(pair.short / pair.long < self.threshold, pair.short, pair.long), None


@settings
class constant:
    """The same step every time: gradient descent.

    Args:
        step: The step length, such as the inverse of the gradient's Lipschitz constant. By
            default it is the solver's ``initial_step``, or else the first accepted step.
    """

    step: ArrayLike | None = None

    def __post_init__(self) -> None:
        check_positive("step", self.step)

    def init(self, x: Tree) -> Array:
        return jnp.zeros((), tree.scalar_dtype(x))

    def update(self, first: Array, pair: Secant) -> tuple[Array, Array]:
        first = jnp.where(pair.count == 1, pair.step, first)
        return first if self.step is None else jnp.asarray(self.step), first


@settings
class FromFunction(_Memoryless):
    """A user's function of the pair, as a rule."""

    function: Callable[[Secant], Array]

    def __post_init__(self) -> None:
        check_callable("rule", self.function, "the Secant pair")

    def update(self, state: None, pair: Secant) -> tuple[Array, None]:
        step = self.function(pair)
        check_scalar("The step from rule", step, lambda v: v > 0, "above 0")
        return step, None
