"""Small leaves of one dtype as one vector, so that their number does not add to a program."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb._runtime.internals.splits import split
from jaxbb._tree import Tree, explicit_sharding

# From this size on, copying a leaf in and out at each evaluation costs more than its own kernels.
_LARGE = 2**16


class _Packed(NamedTuple):
    arrays: list[Array]


@dataclasses.dataclass(frozen=True)
class Packing:
    """From trees like the user's ``x``, or stacks of them, and back. Without groups, no change."""

    structure: Any = None
    shapes: tuple = ()
    groups: tuple[tuple[int, ...], ...] = ()  # for each array, the leaves that it holds

    def pack(self, values: Tree) -> Tree:
        if not self.groups:
            return values
        leaves = self.structure.flatten_up_to(values)

        def joined(group: tuple[int, ...]) -> Array:
            first = leaves[group[0]]
            rows = first.shape[: first.ndim - len(self.shapes[group[0]])]
            parts = [leaves[i].reshape(*rows, math.prod(self.shapes[i])) for i in group]
            return jnp.concatenate(parts, -1)

        return _Packed([joined(group) if group[1:] else leaves[group[0]] for group in self.groups])

    def unpack(self, packed: Tree) -> Tree:
        if not self.groups:
            return packed
        leaves: dict[int, Any] = {}
        for group, array in zip(self.groups, packed.arrays, strict=True):
            parts = split(array, tuple(math.prod(self.shapes[i]) for i in group))
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape(part.shape[:-1] + self.shapes[i]) if group[1:] else part
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))

    def pack_within(self, state: Tree, like: Tree) -> Tree:
        """``state``, packed wherever ``like`` is."""
        return jax.tree.map(
            lambda mark, node: self.pack(node) if _is_packed(mark) else node,
            *(like, state),
            is_leaf=_is_packed,
        )

    def unpack_within(self, state: Tree) -> Tree:
        return jax.tree.map(
            lambda node: self.unpack(node) if _is_packed(node) else node, state, is_leaf=_is_packed
        )

    def of_argument(self, function: Callable) -> Callable:
        """``function``, taking its first argument packed."""
        return lambda x, *args: function(self.unpack(x), *args)

    def of_map(self, function: Callable) -> Callable:
        """``function``, which returns a tree like its first argument, between packed ones."""
        return lambda x, *args: self.pack(function(self.unpack(x), *args))


def _is_packed(node: Any) -> bool:
    return isinstance(node, _Packed)


def packing_of(x: Tree) -> Packing:
    """A large or a sharded leaf stays as it is."""
    leaves, structure = jax.tree.flatten(x)
    groups: dict[Any, list[int]] = {}
    for index, leaf in enumerate(leaves):
        known = not jax.export.is_symbolic_dim(leaf.size) and explicit_sharding(leaf) is None
        groups.setdefault(str(leaf.dtype) if known and leaf.size < _LARGE else index, []).append(
            index
        )
    if len(groups) == len(leaves):
        return Packing()
    shapes = tuple(leaf.shape for leaf in leaves)
    return Packing(structure, shapes, tuple(map(tuple, groups.values())))
