"""How many lanes a batch gets."""

import math

import jax

from jaxbb._core.batch import Batch

# A CPU pool should fit in a core's cache; an accelerator wants all the work it can hold.
_CPU_BYTES = 2**20
_CPU_SHARING_BYTES = 2**28
_CPU_LANES = 64
_CPU_LANES_SHARING = 512
_ACCELERATOR_BYTES = 2**30


def cpu_widths(batch: Batch) -> tuple[int, ...]:
    own, shared = _footprint(batch)
    if shared > 4 * own:
        # Lanes turn a shared array into matrix products, which is worth more than the cache.
        width = min(max(_CPU_SHARING_BYTES // own, 8), _CPU_LANES_SHARING)
        return narrowing(width, batch.size, stages=3)
    width = min(_CPU_BYTES // own, _CPU_LANES)
    return narrowing(width if width >= 8 else 1, batch.size, stages=2)


def accelerator_widths(batch: Batch) -> tuple[int, ...]:
    own, _ = _footprint(batch)
    return narrowing(max(_ACCELERATOR_BYTES // own, 1), batch.size, stages=4)


def narrowing(width: int, problems: int, stages: int) -> tuple[int, ...]:
    """Each stage is an eighth as wide as the last, and compiles the objective once more."""
    widths = [min(width, problems)]
    while len(widths) < stages and widths[-1] >= 32:
        widths.append(widths[-1] // 8)
    return tuple(widths)


def _footprint(batch: Batch) -> tuple[int, int]:
    """The bytes that one lane works on, and the bytes that all lanes share."""
    own, shared = batch.part(lambda program: program.turn).bytes_own_and_shared()
    state = jax.tree.leaves(batch.data.init.output_types())
    return own + sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in state), shared
