"""Arrays that JAX would refuse or misread: those of pandas, masked ones, and long integers."""

from typing import Any

import jax
import numpy as np


def as_numbers(values: Any, name: str) -> Any:
    """A tree of quantities, such as bounds or a start, with leaves that JAX reads rightly."""

    def convert(leaf: Any) -> Any:
        leaf = unmasked(_from_pandas(leaf) if is_pandas(leaf) else leaf, name)
        if overflows(leaf):
            return float(leaf) if isinstance(leaf, int) else leaf.astype(float)
        return leaf

    structure: Any
    leaves, structure = jax.tree.flatten(values)
    converted = list(map(convert, leaves))
    same = all(new is old for new, old in zip(converted, leaves, strict=True))
    return values if same else structure.unflatten(converted)


def is_pandas(leaf: Any) -> bool:
    return hasattr(type(leaf), "to_numpy")


def unmasked(leaf: Any, name: str) -> Any:
    if not isinstance(leaf, np.ma.MaskedArray):
        return leaf
    if np.ma.is_masked(leaf):
        raise ValueError(
            f"{name} holds a masked array, and JAX has no masks. Drop the masked entries, or give "
            "them a value with .filled(value)."
        )
    return np.asarray(leaf)


def overflows(leaf: Any) -> bool:
    """Whether these are integers that JAX would wrap around, as it has 32 bits by default."""
    if type(leaf) is int:
        return abs(leaf) >= 2**31
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return False
    held = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    narrowed = held.dtype != leaf.dtype and leaf.size > 0
    return narrowed and bool(leaf.min() < held.min or leaf.max() > held.max)


def _from_pandas(table: Any) -> np.ndarray:
    array = table.to_numpy()
    # Columns of several dtypes, or of one that allows missing values, come as objects.
    return array.astype(float) if array.dtype == object else array
