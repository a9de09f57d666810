"""Running a loop: alone, or under `jax.vmap` as a pool of lanes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxbb._core import widths
from jaxbb._core.batch import Batch, Varies
from jaxbb._core.loop import DriveOptions, Loop, Program, compile_loop, empty_log, run_alone
from jaxbb._core.pool import run_in_pool, run_in_sequence
from jaxbb._core.reporting import ProgressBar
from jaxbb._core.solution import History
from jaxbb._core.tracing import zeros_of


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
        return _run_batch(Batch(program, varies, shape), options)

    @run.def_vmap
    def add_level(size: int, batched: list[Any], program: Program) -> tuple[Any, Any]:
        deeper = jax.tree.map(lambda new, old: Varies((new, *old)), batched[0], varies)
        results = _runner(deeper, (size, *shape), options)(program)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _run_batch(batch: Batch, options: DriveOptions) -> tuple[Any, History | None]:
    def run(choose: Callable[[Batch], tuple[int, ...]]) -> tuple[Any, History | None]:
        chosen = choose(batch)
        if chosen[0] == 1:
            return run_in_sequence(batch, options)
        return run_in_pool(batch, chosen, options)

    if batch.size == 0:
        return _no_results(batch, options)
    if options.progress is not None:
        options = options._replace(progress=ProgressBar(batch.size))
    if options.lanes is not None:
        results = run(lambda _: widths.narrowing(options.lanes, batch.size, stages=2))
    else:
        results = lax.platform_dependent(
            cpu=functools.partial(run, widths.cpu_widths),
            default=functools.partial(run, widths.accelerator_widths),
        )
    return jax.tree.map(lambda rows: rows.reshape(batch.shape + rows.shape[1:]), results)


def _no_results(batch: Batch, options: DriveOptions) -> tuple[Any, History | None]:
    results = jax.tree.map(
        lambda zero: jnp.broadcast_to(zero, batch.shape + zero.shape),
        zeros_of(batch.data.finish.output_types()),
    )
    return results, empty_log(batch.data, (*batch.shape, options.history_length))
