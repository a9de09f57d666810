"""Small leaves of one dtype as one vector, so that their number does not add to a program."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbb._tree import Tree, explicit_sharding

# From this size on, copying a leaf in and out at each evaluation costs more than its own kernels.
_LARGE = 2**16


@dataclasses.dataclass(frozen=True)
class Packing:
    """From trees like the user's ``x`` to lists of arrays, and back. Without groups, no change."""

    structure: Any = None
    shapes: tuple = ()
    groups: tuple[tuple[int, ...], ...] = ()  # for each array, the leaves that it holds

    def pack(self, values: Tree) -> Tree:
        if not self.groups:
            return values
        leaves = self.structure.flatten_up_to(values)
        return [
            jnp.concatenate([leaves[i].ravel() for i in group]) if group[1:] else leaves[group[0]]
            for group in self.groups
        ]

    def unpack(self, arrays: Tree) -> Tree:
        if not self.groups:
            return arrays
        leaves: dict[int, Any] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            # Not by slices, whose derivative is a pad for each.
            sizes = [math.prod(self.shapes[i]) for i in group]
            parts = lax.split(array, sizes) if group[1:] else [array]
            leaves.update((i, v.reshape(self.shapes[i])) for i, v in zip(group, parts, strict=True))
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))

    def of_argument(self, function: Callable) -> Callable:
        """``function``, taking its first argument packed."""
        return lambda x, *args: function(self.unpack(x), *args)

    def of_map(self, function: Callable) -> Callable:
        """``function``, which returns a tree like its first argument, between packed ones."""
        return lambda x, *args: self.pack(function(self.unpack(x), *args))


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
