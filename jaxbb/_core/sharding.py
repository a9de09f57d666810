"""What the types of arrays say about devices, and keeping that steady through a loop.

On explicit mesh axes a type holds a sharding, and under `jax.shard_map` the axes over which the
array varies. Without a mesh, nothing here changes anything.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, subjaxprs
from jax.sharding import NamedSharding, PartitionSpec

from jaxbb._core.tracing import trace
from jaxbb._tree import Tree, explicit_sharding

_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter")


def type_of(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)


def is_manual() -> bool:
    """Whether this is being traced under `jax.shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset:
    """The axes of `jax.shard_map` over which any of these arrays or types varies."""
    return frozenset().union(*(type_of(leaf).mat.varying for leaf in jax.tree.leaves(tree)))


def sharded_axes(tree: Any) -> frozenset:
    """The explicit axes over which any of these arrays or types is split."""
    entries = [tuple(type_of(leaf).sharding.spec) for leaf in jax.tree.leaves(tree)]
    return frozenset(jax.tree.leaves(entries))


def vary(tree: Tree, axes: frozenset) -> Tree:
    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def vary_with(x0: Tree, influences: Callable[[Tree], Any]) -> Tree:
    """``x0``, varying under `jax.shard_map` wherever the arrays ``influences(x0)`` do.

    A door calls this before it traces its function for use, since the gradient by a point that all
    devices share is the sum over their problems.
    """
    if not is_manual():
        return x0
    return vary(x0, varying_axes((x0, trace(influences, x0).output_types())))


def spread_like(tree: Tree, like: Any) -> Tree:
    """``tree``, with each leaf varying and sharded at least as the array or type in ``like``."""

    def spread(leaf: Array, other: Any) -> Array:
        if sharded_axes(other):
            wanted, own = type_of(other).sharding, jax.typeof(leaf).sharding
            if wanted.spec != own.spec:
                leaf = jax.reshard(leaf, NamedSharding(wanted.mesh, PartitionSpec(*wanted.spec)))
        return vary(leaf, varying_axes(other))

    return jax.tree.map(spread, tree, like)


def fill_like(part: Array, like: Array) -> Array:
    """The sum of a scalar over the devices that share ``like``, in every entry of such an array."""
    extra = varying_axes(part) - varying_axes(like)
    whole = lax.psum(part, tuple(sorted(extra, key=str))) if extra else part
    whole = vary(whole.astype(like.dtype), varying_axes(like))
    return lax.broadcast_in_dim(whole, like.shape, (), out_sharding=explicit_sharding(like))


def linear_solve(operator: Callable, b: Tree, solve: Callable, solve_transposed: Callable) -> Tree:
    """`lax.custom_linear_solve`, whose result varies under `jax.shard_map` only where ``b`` does.

    JAX would cast ``b`` and all that the functions close over to vary alike, which the functions,
    already traced, then refuse. So this leaves those casts out.
    """

    def call(b: Tree) -> Tree:
        return lax.custom_linear_solve(
            operator, b, lambda _, v: solve(v), lambda _, v: solve_transposed(v)
        )

    if not is_manual():
        return call(b)
    traced = trace(call, b)
    jaxpr, inputs = traced.jaxpr, [*traced.consts, *jax.tree.leaves(b)]
    values: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        results = [v.val if isinstance(v, Literal) else values[v] for v in equation.invars]
        if equation.primitive.name != "pvary":
            results = equation.primitive.bind(*results, **equation.params)
        values.update(zip(equation.outvars, jax.tree.leaves(results), strict=True))
    return traced.out_tree.unflatten(values[v] for v in jaxpr.outvars)


def placement(tree: Any) -> list[tuple]:
    """The part of each leaf's type that concerns devices."""
    types = map(type_of, jax.tree.leaves(tree))
    return [(tuple(each.sharding.spec), each.mat.varying) for each in types]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def refuse_communication(turn: Jaxpr, axes: frozenset) -> None:
    """Devices that stop at different turns would wait for each other for ever."""
    for equation in equations(turn):
        if not equation.primitive.name.startswith(_COLLECTIVES):
            continue
        names = equation.params.get("axes", equation.params.get("axis_name"))
        if shared := axes.intersection(jax.tree.leaves(names)):
            raise ValueError(
                f"Under shard_map, each device along {sorted(shared, key=str)} has a problem of "
                "its own, as x0, the function's value or a setting varies there; but the function "
                f"communicates along it ({equation.primitive.name}). For one problem with sharded "
                "data, give all devices the same x0 and settings, and psum the whole value. For "
                "separate problems, communicate before the solve. To shard x itself, call the "
                "solver outside shard_map."
            )
