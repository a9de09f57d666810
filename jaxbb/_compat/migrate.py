"""`migrate`: from what a checkpoint library returns to a tree like a fresh one."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbb._compat import format1, stop_tests
from jaxbb._compat.nodes import children
from jaxbb._settings import is_numeric, is_traced
from jaxbb._tree import Tree


def migrate(stored: Any, fresh: Tree) -> Tree:
    """Open a checkpoint that this or any earlier release wrote.

    Args:
        stored: What `flax.serialization.msgpack_restore`, an orbax restore without a target, or
            `pickle.loads` returns.
        fresh: The same tree, newly made with the same arguments. Beside the states of `Minimizer`
            and of the optax transformations it may hold anything, such as parameters.

    Returns:
        A tree like ``fresh`` with the stored values, on the devices of ``fresh``.

    Raises:
        ValueError: If the two differ in an entry, a shape or a dtype. It names the place.

    Examples:
        >>> import jaxbb
        >>> from flax import serialization
        >>> solver = jaxbb.Minimizer(lambda x: (x - 3) ** 2)
        >>> saved = serialization.to_bytes(solver.step(solver.init(0.0)))
        >>> state = jaxbb.migrate(serialization.msgpack_restore(saved), solver.init(0.0))
        >>> int(solver.result(state).num_evals)
        2
    """
    if isinstance(stored, bytes | str | os.PathLike):
        raise TypeError(
            f"stored must be the loaded checkpoint, not {type(stored).__name__}. Read it first, "
            "with flax.serialization.msgpack_restore, an orbax restore or pickle.loads."
        )
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(fresh)):
        raise TypeError(
            "fresh must hold arrays, not shapes: it supplies what an older format lacks. Make it "
            "without jax.eval_shape."
        )
    return _fill(stored, fresh, "stored")


def _fill(stored: Any, fresh: Tree, path: str) -> Tree:
    if stored is fresh:
        return fresh
    if not _holds_data(fresh):
        if _holds_data(stored):
            raise _mismatch(path, "holds arrays", "has none")
        return fresh
    if not _holds_data(stored):
        raise _mismatch(path, "is empty", "holds arrays")
    if (wanted := children(fresh)) is None:
        return _fill_leaf(stored, fresh, path)
    try:
        found = children(stop_tests.upgrade(format1.upgrade(stored, fresh), fresh))
    except (KeyError, TypeError) as error:
        raise _mismatch(path, f"is no whole state ({error})", "is a state") from None
    if found is None and len(wanted) == 1 and not isinstance(fresh, Mapping | list | tuple):
        found = dict.fromkeys(wanted, stored)  # libraries store a boxed array without its box
    if found is None:
        raise _mismatch(path, "is one value", f"has the entries {', '.join(wanted)}")
    # Some libraries leave out what is empty.
    names = [{k for k, v in each.items() if _holds_data(v)} for each in (found, wanted)]
    if extra := sorted(names[0] - wanted.keys()):
        raise _mismatch(path, f"has {', '.join(extra)}", f"has only {', '.join(wanted)}")
    if missing := sorted(names[1] - found.keys()):
        raise _mismatch(path, f"lacks {', '.join(missing)}", "has that")
    filled = [_fill(found.get(name), child, f"{path}.{name}") for name, child in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(fresh, lambda node: node is not fresh), filled)


def _holds_data(tree: Tree) -> bool:
    """Functions, such as the activation of a model, are code: they come from ``fresh``."""
    return not all(map(callable, jax.tree.leaves(tree)))


def _fill_leaf(stored: Any, fresh: Any, path: str) -> Any:
    if (found := children(stored)) is not None:
        raise _mismatch(path, f"has the entries {', '.join(found)}", "is one value")
    if not is_numeric(fresh):
        return stored
    if not is_numeric(stored):
        raise _mismatch(path, f"is {stored!r}", "is an array")
    if _is_key(fresh) and not _is_key(stored):
        stored = jax.random.wrap_key_data(stored, dtype=fresh.dtype)
    if np.shape(stored) != np.shape(fresh):
        raise _mismatch(path, f"has shape {np.shape(stored)}", f"has shape {np.shape(fresh)}")
    if not hasattr(fresh, "dtype"):
        return stored
    if getattr(stored, "dtype", fresh.dtype) != fresh.dtype:
        raise _mismatch(path, f"has dtype {stored.dtype}", f"has dtype {fresh.dtype}")
    if isinstance(fresh, np.ndarray | np.generic):
        copy = np.array(stored, fresh.dtype)
        return copy if isinstance(fresh, np.ndarray) else copy[()]
    array = jnp.array(stored, fresh.dtype)
    return jax.device_put(array, fresh.sharding) if _is_placed(fresh) else array


def _is_key(array: Any) -> bool:
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _is_placed(array: Any) -> bool:
    return isinstance(array, jax.Array) and not is_traced(array) and array.committed


def _mismatch(path: str, found: str, wanted: str) -> ValueError:
    return ValueError(
        f"{path} {found}, but fresh {wanted} there. Make fresh with the arguments, the shapes and "
        "the precision that the stored state was made with."
    )
