"""A solve or a batch as one primitive, scheduled when the platform and the devices are known."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxbb._runtime import schedule, sharding
from jaxbb._runtime.batch import Batch, Varies, explicit_split
from jaxbb._runtime.internals import explicit, untyped
from jaxbb._runtime.internals.branches import without_branches
from jaxbb._runtime.loop import DriveOptions, Program
from jaxbb._runtime.reporting import ProgressBar
from jaxbb._solution import History


class _Job(NamedTuple):
    """All of a batch but its arrays."""

    structure: Any
    varies: tuple[Varies, ...]
    shape: tuple[int, ...]
    options: DriveOptions
    x64: bool  # lowering may happen on a thread that does not know

    def batch(self, arrays: Any) -> Batch:
        return Batch(
            self.structure.unflatten(arrays), self.structure.unflatten(self.varies), self.shape
        )

    def __repr__(self) -> str:
        return f"Batch{self.shape}"


# A batch is one operation until it is lowered: only then are the platform, the devices and the
# last depth of vmap known. JAX looks into its parameter `jaxprs` for the devices that they name.
_batch_p = Primitive("jaxbb_batch")
_batch_p.multiple_results = True


def run_batch(batch: Batch, options: DriveOptions) -> list[Array]:
    arrays, structure = jax.tree.flatten(batch.data)
    varies = tuple(jax.tree.leaves(batch.varies))
    job = _Job(structure, varies, batch.shape, options, jax.enable_x64.value)
    return _batch_p.bind(*arrays, job=job, jaxprs=tuple(part.jaxpr for part in batch.data))


def _types_of_one(program: Program, options: DriveOptions) -> tuple[Any, History | None]:
    def column(entry: Any) -> Any:
        whole = NamedSharding(entry.sharding.mesh, PartitionSpec(None))
        return entry.update(shape=(options.history_length,), sharding=whole)

    entry = program.step.output_types()[1] if options.history_length else None
    return program.finish.output_types(), jax.tree.map(column, entry)


@_batch_p.def_effectful_abstract_eval
def _result_types(*arrays: Any, job: _Job, jaxprs: tuple) -> tuple[list[Any], set]:
    batch = job.batch(arrays)
    mesh, split = explicit_split(batch)

    def rows_of(one: Any) -> Any:
        placed = NamedSharding(mesh, PartitionSpec(*split, *one.sharding.spec))
        return one.update(shape=batch.shape + one.shape, sharding=placed)

    effects = {effect for jaxpr in jaxprs for effect in jaxpr.effects}
    if job.options.progress is not None:
        effects |= jax.make_jaxpr(job.options.progress.show_finished)(0).effects
    return [*map(rows_of, jax.tree.leaves(_types_of_one(batch.data, job.options)))], effects


@_batch_p.def_impl
def _run_eagerly(*arrays: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_batch_p.bind, **parameters))(*arrays)


def _lower(context: Any, *operands: Any, job: _Job, jaxprs: tuple) -> Any:
    types = job.batch(context.avals_in)
    mesh, split = explicit_split(types)
    platforms = context.platforms or context.module_context.platforms
    one_device = getattr(context.module_context.axis_context, "num_devices", 1) == 1
    automatic = not one_device and not any(split) and (mesh.empty or bool(mesh.auto_axes))
    options = job.options._replace(on_cpu="cpu" in platforms, one_device=one_device)
    # A pool would gather rows that the compiler has spread over automatic axes.
    job = job._replace(options=options._replace(in_step=options.in_step or automatic))
    empty = any(size == 0 for size in job.shape)

    def run_untyped(batch: Batch) -> list[Array]:
        options = job.options
        if options.progress is not None:
            options = options._replace(progress=BatchProgressBar(types))
        if not mesh.empty and schedule.has_lanes(batch, options):
            # JAX cannot batch a branch on a mesh, and a batched one would do all its work anyway.
            with jax.sharding.use_abstract_mesh(mesh):
                step = without_branches(batch.data.step)
            batch = batch._replace(data=batch.data._replace(step=step))
        with jax.sharding.use_abstract_mesh(untyped.NO_MESH):
            program = Program(*(untyped.bare_function(part, mesh) for part in batch.data))
            bare = job._replace(structure=jax.tree.structure(program), shape=batch.shape)
            batch = bare.batch(untyped.bare(jax.tree.leaves(program)))
            return schedule.run_pooled(batch, platforms, options)

    def run_anywhere(*arrays: Array) -> list[Array]:
        if not job.shape:
            return schedule.run_pooled(job.batch(arrays), platforms, job.options)
        if any(split) and not empty:
            return explicit.on_explicit_axes(run_untyped, job.batch(arrays))
        return run_untyped(job.batch(arrays))

    with jax.enable_x64(job.x64):
        return mlir.lower_fun(run_anywhere)(context, *operands)


# Not cached, because each host call on a TPU needs a channel of its own.
mlir.register_lowering(_batch_p, _lower, cacheable=False)


class BatchProgressBar(ProgressBar):
    """One bar for the rows of all devices. A device that repeats another's work is not counted."""

    def __init__(self, batch: Batch) -> None:
        mesh, split = explicit_split(batch)
        by_hand = sharding.varying_axes(batch.data.done.output_types())
        super().__init__(batch.size * math.prod(mesh.shape[axis] for axis in by_hand))
        distinct = by_hand.union(jax.tree.leaves(split))
        copies = tuple(a for a in jax.sharding.get_abstract_mesh().manual_axes if a not in distinct)
        self._counts = untyped.bare(lax.axis_index(copies) == 0) if copies else True

    def show_finished(self, count: Array) -> None:
        super().show_finished(jnp.where(self._counts, count, 0))
