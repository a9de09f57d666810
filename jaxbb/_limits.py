"""The most memory that an option may ask for."""

import math
from typing import Any

import jax

# More than most machines have to spare, so that asking for it is a mistake as a rule.
_MOST_BYTES = 8 * 2**30
# A problem that is large in itself may still take this many times its own size.
_COPIES = 100


def size_in_bytes(arrays: Any) -> int:
    """Of a tree of arrays or of their types. A symbolic axis counts as a long one."""
    return sum(
        math.prod(1000 if jax.export.is_symbolic_dim(n) else n for n in leaf.shape)
        * leaf.dtype.itemsize
        for leaf in jax.tree.leaves(arrays)
    )


def check_memory(option: str, needed: int, problem: Any, cure: str) -> None:
    """Refuse an option that needs this many bytes, beside the arrays of its ``problem``."""
    if needed > max(_MOST_BYTES, _COPIES * size_in_bytes(problem)):
        raise ValueError(
            f"{option} would take {needed / 2**30:.0f} GiB of memory, and the limit is "
            f"{_MOST_BYTES // 2**30} GiB. {cure}"
        )


def check_history(entries: Any) -> None:
    """``entries`` is ``max_evals`` times the number of problems, and each holds three floats."""
    needed = size_in_bytes(jax.ShapeDtypeStruct((entries, 3), jax.dtypes.canonicalize_dtype(float)))
    check_memory("history=True", needed, (), "It has room for max_evals entries: lower that.")
