"""From the arguments of `minimize` to a method."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxbb import _tree as tree
from jaxbb._defaults import make_stepper
from jaxbb._inputs import check_initial_step, prepare_precondition
from jaxbb._methods.constrained.method import Constrained
from jaxbb._methods.descent.method import Descent
from jaxbb._methods.geometry import make_geometry, packed_precondition
from jaxbb._packing import packing_of
from jaxbb._runtime import sharding
from jaxbb._runtime.checksums import checksum
from jaxbb._runtime.internals import Traced, zeros_of
from jaxbb._settings import is_numeric, is_users, settings, static
from jaxbb._solvers.constraints import Constraint, constrain, resolve_constraints
from jaxbb._solvers.objective import trace_objective
from jaxbb._solvers.options import RunOptions, make_run_options
from jaxbb._tolerances import FEW
from jaxbb._tree import Tree
from jaxbb.directions import bfgs
from jaxbb.directions._table import resolve_direction
from jaxbb.prox._packed import packed
from jaxbb.prox._resolve import resolve_prox
from jaxbb.rules._table import resolve_rule
from jaxbb.safeguards._table import resolve_safeguard


@settings
class MinimizeOptions:
    """The keyword arguments of `minimize`, checked as far as that needs no ``x0``."""

    direction: Any
    rule: Any
    safeguard: Any
    prox: Any
    constraints: tuple[Constraint, ...]
    precondition: Any
    initial_step: Any
    run: RunOptions
    has_aux: bool = static()
    value_and_grad: bool = static()

    def place(self, fun: Callable, x0: Tree, args: tuple) -> Tree:
        """``x0``, laid over the devices as the points after it will be."""
        numbers = [leaf for leaf in jax.tree.leaves(self) if is_numeric(leaf)]

        def stepped(x: Tree) -> Tree:
            geometry = make_geometry(self.prox, self.precondition, x)
            return geometry.land(geometry.direction(x), jnp.ones((), tree.scalar_dtype(x)))

        # Sharded bounds or weights shard the variables that they belong to.
        sharded = {leaf.shape: leaf for leaf in numbers if sharding.sharded_axes(leaf)}
        x0 = jax.tree.map(
            lambda v: (
                v if sharding.sharded_axes(v) else sharding.spread_like(v, sharded.get(v.shape, v))
            ),
            x0,
        )
        return sharding.vary_with(
            x0, lambda x: (self.objective(fun, x, args)(x)[0], stepped(x), numbers)
        )

    def packed(self, x: Tree) -> "MinimizeOptions":
        """The options for ``x`` packed. A part of the user's must see the user's tree."""
        if any(map(is_users, (self.direction, self.rule))):
            return self
        packing = packing_of(x)
        return dataclasses.replace(
            self,
            prox=packed(self.prox, packing, x),
            precondition=packed_precondition(self.precondition, packing, x),
            run=self.run.packed(packing),
        )

    def packed_for_storing(self, x: Tree) -> "MinimizeOptions":
        """The same where the state is stored, in the user's tree. A dense matrix has its order."""
        dense = isinstance(self.direction, bfgs) or tree.count(x) <= FEW
        reorders = len(packing_of(x).groups) > 1 or tree.is_complex(x)
        return self if dense and reorders else self.packed(x)

    def objective(self, fun: Callable, x: Tree, args: tuple) -> Traced:
        return trace_objective(fun, x, args, self.has_aux, self.value_and_grad, self.run.packing)

    def descent(self, x: Tree, evaluate: Traced | None) -> Descent:
        """The method for variables like ``x``. Without ``evaluate``, the caller evaluates."""

        def hessian_product(x: Tree, v: Tree) -> Tree:
            assert evaluate is not None
            return jax.jvp(lambda x: evaluate(x)[1], (x,), (v,))[1]

        stepper = make_stepper(
            self.direction,
            self.rule,
            self.safeguard,
            make_geometry(self.prox, self.precondition, x),
            self.initial_step,
            x,
            hessian_product=None if evaluate is None or self.constraints else hessian_product,
            objective=evaluate,
        )
        value, aux = jnp.zeros((), tree.scalar_dtype(x)), None
        if evaluate is not None:
            value, _, aux = zeros_of(evaluate.output_types())
        tol = self.run.tolerance(tree.scalar_dtype(x))
        return Descent(stepper, x, (value, aux), tol, self.run.target(x))

    def checksum(self, fun: Callable, x: Tree, args: tuple) -> jax.Array:
        return checksum((fun, args, self.prox, self.constraints), x)

    def constrained(self, x: Tree, evaluate: Traced, args: tuple) -> Constrained:
        return constrain(
            self.descent(x, evaluate), evaluate, self.constraints, args, self.run.packing
        )


def make_options(given: Mapping[str, Any]) -> MinimizeOptions:
    """From the arguments of `minimize` by name."""
    if callable(given["value_and_grad"]):
        raise TypeError(
            "value_and_grad is a flag: pass the function that returns (value, gradient) as fun, "
            "with value_and_grad=True."
        )
    return MinimizeOptions(
        resolve_direction(given["direction"]),
        resolve_rule(given["rule"]),
        resolve_safeguard(given["safeguard"]),
        resolve_prox(given["bounds"], given["prox"]),
        resolve_constraints(given.get("constraints")),
        prepare_precondition(given["precondition"], given.get("x0")),
        check_initial_step(given["initial_step"]),
        make_run_options(given),
        bool(given["has_aux"]),
        bool(given["value_and_grad"]),
    )
