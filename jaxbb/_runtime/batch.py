"""The problems of one or more nested `jax.vmap` calls, numbered in one sequence."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, PartitionSpec

from jaxbb._limits import size_in_bytes
from jaxbb._runtime.internals import type_of


class Varies(tuple):
    """For each depth of `jax.vmap`, outermost first, whether an array has an axis for it."""

    def depths(self) -> list[int]:
        return [depth for depth, has in enumerate(self) if has]

    def spec(self, split: tuple) -> PartitionSpec:
        """How the array's leading axes are sharded, given the mesh axes of each depth."""
        return PartitionSpec(*(split[depth] for depth in self.depths()))


class Batch(NamedTuple):
    """A pytree whose arrays have leading axes only for the depths at which they differ."""

    data: Any
    varies: Any  # a tree like `data`, of `Varies`
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def part(self, select: Callable[[Any], Any]) -> "Batch":
        return Batch(select(self.data), select(self.varies), self.shape)

    def rebuild(self, arrays: Sequence[Array]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.data), arrays)

    def holding(self, arrays: Sequence[Array]) -> "Batch":
        """This batch with other arrays, which may have fewer rows."""
        shape = list(self.shape)
        for array, varies in zip(arrays, jax.tree.leaves(self.varies), strict=True):
            for depth, size in zip(varies.depths(), array.shape, strict=False):
                shape[depth] = size
        return Batch(self.rebuild(arrays), self.varies, tuple(shape))

    def own(self, problems: Array) -> list[Array]:
        """The arrays that are not shared, of the problem or problems with these numbers."""
        indices = (
            [
                problems // math.prod(self.shape[depth + 1 :]) % size
                for depth, size in enumerate(self.shape)
            ]
            if len(self.shape) > 1
            else [problems]
        )
        return [
            array.at[tuple(i for i, has in zip(indices, varies, strict=True) if has)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            for array, varies in self.leaves()
            if any(varies)
        ]

    def join(self, own: list[Array]) -> Any:
        """The data of one problem, from its own arrays and the shared ones."""
        remaining = iter(own)
        leaves = [next(remaining) if any(varies) else array for array, varies in self.leaves()]
        return self.rebuild(leaves)

    def call(self, own: list[Array], lanes: int, *arguments: Any) -> Any:
        """Apply the function that this batch holds, to ``lanes`` problems at once."""
        return jax.vmap(lambda own, *a: self.join(own)(*a), axis_size=lanes)(own, *arguments)

    def bytes_own_and_shared(self, is_own: Callable[[Varies], bool]) -> tuple[int, int]:
        own = shared = 0
        for array, varies in self.leaves():
            size = size_in_bytes(jax.ShapeDtypeStruct(array.shape[sum(varies) :], array.dtype))
            own, shared = (own + size, shared) if is_own(varies) else (own, shared + size)
        return own, shared

    def leaves(self) -> list[tuple[Array, Varies]]:
        return list(zip(jax.tree.leaves(self.data), jax.tree.leaves(self.varies), strict=True))


def explicit_split(batch: Batch) -> tuple[AbstractMesh, tuple]:
    """The mesh in the batch's types, and for each depth the explicit axes that split it."""
    mesh, split = jax.sharding.get_abstract_mesh(), [None] * len(batch.shape)
    for array, varies in batch.leaves():
        placed = type_of(array).sharding
        mesh = placed.mesh if mesh.empty else mesh
        for depth, axes in zip(varies.depths(), placed.spec, strict=False):
            split[depth] = split[depth] or axes
    return mesh, tuple(split)


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Whether ``flag`` holds for any problem, at every depth of `jax.vmap`."""
    return flag


any_in_batch.def_vmap(lambda size, batched, flags: (any_in_batch(flags.any()), False))
