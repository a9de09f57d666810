"""The ways in which one device, or all as one, can work through a batch of programs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb._runtime import widths
from jaxbb._runtime.batch import Batch
from jaxbb._runtime.internals import has_effects, zeros_of
from jaxbb._runtime.loop import DriveOptions, empty_log, is_one_kernel, run_alone
from jaxbb._runtime.pool import run_in_pool, run_in_sequence


def run_pooled(batch: Batch, platforms: Sequence[str], options: DriveOptions) -> list[Array]:
    """The arrays of every problem's result and log, at the cost of the sum of their work."""
    if "cpu" in platforms and len(platforms) > 1:
        return lax.platform_dependent(
            cpu=lambda: run_pooled(batch, ["cpu"], options),
            default=lambda: run_pooled(batch, [], options),
        )
    options = options._replace(on_cpu="cpu" in platforms)
    if not batch.shape:
        return jax.tree.leaves(run_alone(batch.data, options))
    if batch.size == 0:
        zeros = jax.tree.leaves(zeros_of(batch.data.finish.output_types()))
        log = jax.tree.leaves(empty_log(batch.data, (options.history_length,)))
        return [jnp.broadcast_to(one, batch.shape + one.shape) for one in zeros + log]
    if (chosen := _widths(batch, options)) is None:
        return run_in_step(batch, options)
    if chosen[0] == 1:
        results = run_in_sequence(batch, options)
    else:
        results = run_in_pool(batch, chosen, options)
    return [rows.reshape(batch.shape + rows.shape[1:]) for rows in jax.tree.leaves(results)]


def has_lanes(batch: Batch, options: DriveOptions) -> bool:
    """Whether several problems may step together, under `jax.vmap`."""
    return batch.size != 0 and not (options.on_cpu and _widths(batch, options) == (1,))


def _widths(batch: Batch, options: DriveOptions) -> tuple[int, ...] | None:
    """Those of the pools; ``None`` for a lane for every problem."""
    if jax.export.is_symbolic_dim(batch.size):
        return None
    if options.lanes is not None:
        return widths.narrowing(options.lanes, batch.size, stages=2)
    in_step = options.in_step or (not options.on_cpu and widths.shares_by_level(batch))
    # A loop that `jax.vmap` has batched cannot call the host.
    if in_step and options.progress is None and not has_effects(batch.data.step):
        return None
    if options.on_cpu:
        return widths.cpu_widths(batch, is_one_kernel(batch.data, options))
    return widths.accelerator_widths(batch)


def run_in_step(batch: Batch, options: DriveOptions) -> list[Array]:
    """The same with a lane for every problem: no row moves, and all wait for the slowest."""

    def run(*arrays: Array) -> Any:
        program = batch.rebuild(arrays)
        return run_alone(program, options._replace(progress=None), vectorized=True)

    for depth in reversed(range(len(batch.shape))):
        axes = tuple(0 if varies[depth] else None for _, varies in batch.leaves())
        run = jax.vmap(run, axes, axis_size=batch.shape[depth])
    return jax.tree.leaves(run(*jax.tree.leaves(batch.data)))
