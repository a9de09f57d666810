"""How many lanes a batch gets."""

from collections.abc import Callable

from jaxbb._limits import size_in_bytes
from jaxbb._runtime.batch import Batch, Varies
from jaxbb._runtime.internals import largest_intermediate, uses

# A CPU pool should fit in the cache; an accelerator wants all the work it can hold.
_CACHE_BYTES = 2**22
_CPU_LANES = 1024
_ACCELERATOR_BYTES = 2**30
# With fewer than these in its lanes, a GPU's step takes about as long as launching its kernels.
_BUSY_BYTES = 2**27
# Lanes read a shared array once between them, as a matrix product. For a large one, that is worth
# more than fitting in the cache.
_SMALL_SHARED_BYTES, _LARGE_SHARED_BYTES = 2**13, 2**20
_SHARING_BYTES = 2**28


def cpu_widths(batch: Batch, one_kernel: bool) -> tuple[int, ...]:
    """A wide pool, which keeps the cores busy, then a narrow one for the slowest problems."""
    own, shared = _footprint(batch)
    # Lanes share the cost of launching kernels, which a solve in `one_kernel` does not have.
    # And a loop inside a step, such as an update of multipliers, runs whenever any lane needs it.
    if one_kernel and (shared <= _SMALL_SHARED_BYTES or uses(batch.data.step, "while")):
        return (1,)
    if shared > max(_LARGE_SHARED_BYTES, 4 * own):
        width = min(max(_SHARING_BYTES // own, 2), _CPU_LANES)
        return narrowing(width, batch.size, stages=3, factor=4)
    if _CACHE_BYTES // own < 64:
        return (1,)
    width = min(_CACHE_BYTES // own, _CPU_LANES, batch.size)
    return (width,) if width < 32 else (width, min(max(width // 16, 8), 32))


def accelerator_widths(batch: Batch) -> tuple[int, ...]:
    own, _ = _footprint(batch)
    stages = 2 if batch.size * own > _BUSY_BYTES else 1
    return narrowing(max(_ACCELERATOR_BYTES // own, 1), batch.size, stages)


def shares_by_level(batch: Batch) -> bool:
    """Whether a pool would mostly copy what one nested `jax.vmap` shares, and all problems fit."""
    alone, _ = _footprint(batch, is_own=all)
    return 2 * alone < _footprint(batch)[0] and batch.size * alone <= _ACCELERATOR_BYTES


def narrowing(width: int, problems: int, stages: int, factor: int = 8) -> tuple[int, ...]:
    """Each stage is narrower than the last by ``factor``, and compiles the objective once more."""
    widths = [min(width, problems)]
    while len(widths) < stages and widths[-1] >= 32:
        widths.append(widths[-1] // factor)
    return tuple(widths)


def _footprint(batch: Batch, is_own: Callable[[Varies], bool] = any) -> tuple[int, int]:
    """Roughly the bytes that one lane works on, and the bytes that all lanes share."""
    step = batch.part(lambda program: program.step)
    own, shared = step.bytes_own_and_shared(is_own)
    state = size_in_bytes(batch.data.init.output_types())
    scratch = largest_intermediate(step.data, [not is_own(v) for _, v in step.leaves()])
    return own + state + 2 * scratch, shared
