"""What a derivative needs from a condition."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from jaxbb import _tree as tree
from jaxbb._tree import Tree


class Outputs(NamedTuple):
    """The fields of a solution that have derivatives."""

    x: Tree
    value: Array
    grad: Tree
    aux: Any


@dataclasses.dataclass(frozen=True)
class Perturbation:
    """A direction in which the data of a problem changes."""

    rebuild: Callable[[list[Array]], Any]  # the condition, from the leaves that change
    leaves: list[Array]
    tangents: list[Array]

    def of(self, function: Callable, *moving: tuple[Tree, Tree]) -> Any:
        """The tangent of ``function(condition, *arguments)``, given (argument, tangent) pairs."""
        return jax.jvp(
            lambda leaves, *arguments: function(self.rebuild(leaves), *arguments),
            (self.leaves, *(argument for argument, _ in moving)),
            (self.tangents, *(tangent for _, tangent in moving)),
        )[1]

    def generic(self) -> "Perturbation":
        """One that moves the same leaves, and changes whatever depends on them."""
        return dataclasses.replace(self, tangents=tree.irregular(self.leaves))


class Condition(Protocol):
    """What makes ``x`` the solution. It is a pytree whose leaves are the data of the problem."""

    def nearly_holds(self, x: Tree) -> Array:
        """Whether a solve that round-off stopped at ``x`` is close enough to differentiate."""

    def tangents(self, x: Tree, change: Perturbation) -> tuple[Outputs, Array]:
        """The tangents of the outputs, and whether that of ``x`` exists."""
