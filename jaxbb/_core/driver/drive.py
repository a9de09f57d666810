"""Running a loop: alone, or under `jax.vmap` as a pool of lanes on each device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxbb._core.driver import automatic, explicit, schedule, untyped
from jaxbb._core.driver.batch import Batch, Varies
from jaxbb._core.driver.loop import DriveOptions, Loop, Program, compile_loop, run_alone
from jaxbb._core.solution import History


def drive(loop: Loop, options: DriveOptions) -> tuple[Any, History | None]:
    """The loop's result and its log. No derivative passes through."""
    program = lax.stop_gradient(compile_loop(loop))
    return _runner(jax.tree.map(lambda _: Varies(), program), (), options)(program)


def _runner(varies: Any, shape: tuple[int, ...], options: DriveOptions) -> Callable:
    """The function that runs a batch of this shape. Each further `jax.vmap` adds a level."""

    @custom_vmap
    def run(program: Program) -> tuple[Any, History | None]:
        if not shape:
            return run_alone(program, options)
        results = _run_batch(Batch(program, varies, shape), options)
        return jax.tree.unflatten(jax.tree.structure(_types_of_one(program, options)), results)

    @run.def_vmap
    def add_level(size: int, batched: list[Any], program: Program) -> tuple[Any, Any]:
        deeper = jax.tree.map(lambda new, old: Varies((new, *old)), batched[0], varies)
        results = _runner(deeper, (size, *shape), options)(program)
        return results, jax.tree.map(lambda _: True, results)

    return run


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
# last level of vmap known. JAX looks into its parameter `jaxprs` for the devices that they name.
_batch_p = Primitive("jaxbb_batch")
_batch_p.multiple_results = True


def _run_batch(batch: Batch, options: DriveOptions) -> list[Array]:
    arrays, structure = jax.tree.flatten(batch.data)
    varies = tuple(jax.tree.leaves(batch.varies))
    job = _Job(structure, varies, batch.shape, options, jax.enable_x64.value)
    return _batch_p.bind(*arrays, job=job, jaxprs=tuple(part.jaxpr for part in batch.data))


def _types_of_one(program: Program, options: DriveOptions) -> tuple[Any, History | None]:
    def column(entry: Any) -> Any:
        whole = NamedSharding(entry.sharding.mesh, PartitionSpec(None))
        return entry.update(shape=(options.history_length,), sharding=whole)

    entry = program.turn.output_types()[1] if options.history_length else None
    return program.finish.output_types(), jax.tree.map(column, entry)


@_batch_p.def_effectful_abstract_eval
def _result_types(*arrays: Any, job: _Job, jaxprs: tuple) -> tuple[list[Any], set]:
    batch = job.batch(arrays)
    mesh, split = explicit.explicit_split(batch)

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
    mesh, split = explicit.explicit_split(types)
    devices = automatic.automatic_devices(context, mesh)
    platforms = context.platforms or context.module_context.platforms
    empty = any(size == 0 for size in job.shape)
    if empty or job.options.progress is not None or any(jaxpr.effects for jaxpr in jaxprs):
        devices = []  # code that the partitioner adds cannot call the host

    def run_untyped(batch: Batch) -> list[Array]:
        options = job.options
        if options.progress is not None:
            options = options._replace(progress=schedule.BatchProgressBar(types))
        run = functools.partial(schedule.run_pooled, platforms=platforms, options=options)
        with jax.sharding.use_abstract_mesh(untyped.NO_MESH):
            program = Program(*(untyped.bare_function(part, mesh) for part in batch.data))
            bare = job._replace(structure=jax.tree.structure(program), shape=batch.shape)
            batch = bare.batch(untyped.bare(jax.tree.leaves(program)))
            if not devices or any(split):
                return run(batch)
            apart = functools.partial(_run_batch, options=options)
            together = [run(batch), schedule.run_in_step(batch, options)]
            typed = bool(mesh.explicit_axes)
            return automatic.on_automatic_axes(apart, together, batch, devices, typed)

    def run_anywhere(*arrays: Array) -> list[Array]:
        if any(split) and not empty:
            return explicit.on_explicit_axes(run_untyped, job.batch(arrays))
        return run_untyped(job.batch(arrays))

    if devices:
        context = automatic.with_devices(context, devices)
    with jax.enable_x64(job.x64):
        return mlir.lower_fun(run_anywhere)(context, *operands)


# Not cached, because each host call on a TPU needs a channel of its own.
mlir.register_lowering(_batch_p, _lower, cacheable=False)
