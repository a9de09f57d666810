"""Models as ``x0``: their arrays of floats are the variables, and the rest is left alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbb._inputs import as_list_or_array, prepare_start
from jaxbb._live import Live
from jaxbb._runtime.caching import call_compiled, mark_live
from jaxbb._runtime.reporting import Callback
from jaxbb._settings import is_numeric, settings, static
from jaxbb._solution import Solution
from jaxbb._tree import Tree

_VARIABLE, _ARRAY = "variable", "array"


@settings
class Rest:
    """What a model holds beside its variables."""

    arrays: list[Any]
    kinds: tuple = static()  # for each leaf: a variable, one of `arrays`, or itself in a tuple
    whole: Any = static()

    def split(self, model: Tree) -> Tree:
        pairs = zip(self.kinds, jax.tree.leaves(model), strict=True)
        return self.whole.unflatten(leaf if kind == _VARIABLE else None for kind, leaf in pairs)

    def merge(self, x: Tree) -> Tree:
        sources = {_VARIABLE: iter(jax.tree.leaves(x)), _ARRAY: iter(self.arrays)}
        return self.whole.unflatten(
            kind[0] if isinstance(kind, tuple) else next(sources[kind]) for kind in self.kinds
        )

    def call(self, function: Callable, first: Any, /, *args: Any, **kwargs: Any) -> Any:
        """``function``, which takes and returns whole models, on their variables."""
        part = jax.tree.structure(self.split(self.whole.unflatten(range(len(self.kinds)))))
        output = function(_on_each(self.merge, part, first), *args, **kwargs)
        return _on_each(self.split, self.whole, output)


def _on_each(change: Callable, structure: Any, tree: Tree) -> Tree:
    def fits(node: Any) -> bool:
        return type(node) is structure.node_data()[0] and jax.tree.structure(node) == structure

    return jax.tree.map(lambda node: change(node) if fits(node) else node, tree, is_leaf=fits)


def split_model(x0: Tree) -> tuple[Tree, Rest | None]:
    """The variables, with ``None`` for each other leaf, and those leaves if there are any.

    A model is a pytree that can be called. Outside one, Python numbers and integers are variables.
    """
    kinds: list[Any] = []
    for node in jax.tree.leaves(x0, is_leaf=callable):
        leaves = jax.tree.leaves(node)
        if not callable(node):
            key = _is_array(node) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key)
            kinds.append(_ARRAY if key else _VARIABLE)
            continue
        floats = [
            is_numeric(v) and jnp.issubdtype(jax.typeof(v).dtype, jnp.inexact) for v in leaves
        ]
        arrays = [inexact and _is_array(v) for inexact, v in zip(floats, leaves, strict=True)]
        for leaf, moves in zip(leaves, arrays if any(arrays) else floats, strict=True):
            kinds.append(_VARIABLE if moves else _ARRAY if _is_array(leaf) else (leaf,))
    if len(kinds) == kinds.count(_VARIABLE) or _VARIABLE not in kinds:
        return x0, None
    leaves, whole = jax.tree.flatten(x0)
    rest = Rest([v for v, k in zip(leaves, kinds, strict=True) if k == _ARRAY], tuple(kinds), whole)
    return rest.split(x0), rest


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def on_variables(rest: Rest | None, fun: Callable, options: Any) -> tuple[Callable, Any]:
    """``fun`` and the functions among the options, made to see the whole model."""
    if rest is None:
        return fun, options

    def adapt(leaf: Any) -> Any:
        if not isinstance(leaf, Live | Callback) or not callable(leaf.value):
            return leaf
        whole = functools.partial(rest.call, leaf.value)
        return Live(whole, leaf.name) if isinstance(leaf, Live) else Callback(whole)

    return adapt(Live(fun)), jax.tree.map(adapt, mark_live(options))


def whole_of(rest: Rest | None, x: Tree) -> Tree:
    return x if rest is None else rest.merge(x)


def with_rest(solution: Solution, rest: Rest | None) -> Solution:
    return dataclasses.replace(solution, x=whole_of(rest, solution.x))


def call_precisely(*arguments: Any) -> Any:
    """`call_compiled`, with products in full precision unless the user has chosen another.

    An accelerator would round their float32 factors to three digits, and so blur the answer.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    on_cpu = jax.default_backend() == "cpu"
    with jax.default_matmul_precision(chosen if chosen or on_cpu else "highest"):
        return call_compiled(*arguments)


def call_at(
    compute: Callable,
    fun: Callable,
    x: Tree,
    args: tuple,
    *options: Any,
    check: Callable[[Tree], None] = lambda x: None,
    name: str = "x",
) -> tuple[Any, Callable[[Tree], Tree]]:
    """``compute(fun, variables, args, *options)``, compiled, for whatever a user gave as ``x``.

    ``args`` come from `prepare_args`, and ``check`` sees the variables before they are traced. The
    second result is a pytree, and a function from variables to a whole ``x``.
    """

    def attempt(x: Tree) -> tuple[Any, Callable[[Tree], Tree]]:
        x, rest = split_model(x)
        check(x := prepare_start(x, name))
        function, adapted = on_variables(rest, fun, options)
        result = call_precisely(compute, function, x, args, *adapted)
        return result, jax.tree_util.Partial(whole_of, rest)

    return as_list_or_array(attempt, x.x if isinstance(x, Solution) else x)


def call_solver(solve: Callable[..., Solution], *arguments: Any, **options: Any) -> Solution:
    """`call_at`, for a solver and its ``x0``."""
    solution, merge = call_at(solve, *arguments, **options, name="x0")
    return dataclasses.replace(solution, x=merge(solution.x))
