"""From the arguments of `minimize` to a loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbb import _tree as tree
from jaxbb._core import sharding
from jaxbb._core.driver.loop import Loop
from jaxbb._core.driver.reporting import consult
from jaxbb._core.machine.assembly import make_machine
from jaxbb._core.machine.geometry import make_geometry
from jaxbb._core.minima.descent import Descent, DescentState, is_done, make_descent_solution
from jaxbb._core.solution import History
from jaxbb._core.tracing import Traced, zeros_of
from jaxbb._inputs import check_initial_step
from jaxbb._settings import check_values, is_numeric, settings, static
from jaxbb._solvers.objective import trace_objective
from jaxbb._solvers.options import RunOptions, make_run_options
from jaxbb._tree import Tree
from jaxbb.prox._resolve import resolve_prox
from jaxbb.rules._table import resolve_rule
from jaxbb.safeguards._table import resolve_safeguard


@settings
class MinimizeOptions:
    """The keyword arguments of `minimize`, checked as far as that needs no ``x0``."""

    rule: Any
    safeguard: Any
    prox: Any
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

    def objective(self, fun: Callable, x: Tree, args: tuple) -> Traced:
        return trace_objective(fun, x, args, self.has_aux, self.value_and_grad)

    def descent(self, x: Tree, evaluate: Callable | None) -> Descent:
        """The method for variables like ``x``. Rules that need the Hessian use ``evaluate``."""

        def hessian_product(x: Tree, v: Tree) -> Tree:
            assert evaluate is not None
            return jax.jvp(lambda x: evaluate(x)[1], (x,), (v,))[1]

        machine = make_machine(
            self.rule,
            self.safeguard,
            make_geometry(self.prox, self.precondition, x),
            self.initial_step,
            x,
            hessian_product=None if evaluate is None else hessian_product,
        )
        return Descent(machine, self.run.tolerance(tree.scalar_dtype(x)), self.run.budget())


def make_options(
    *,
    rule: Any,
    safeguard: Any,
    bounds: Any,
    prox: Any,
    precondition: Any,
    initial_step: Any,
    has_aux: bool,
    value_and_grad: bool,
    **run_options: Any,
) -> MinimizeOptions:
    if not callable(precondition):
        expected = "a function, or a diagonal whose entries are positive and finite"
        check_values("precondition", precondition, lambda v: (v > 0) & (v < np.inf), expected)
    if callable(value_and_grad):
        raise TypeError(
            "value_and_grad is a flag: pass the function that returns (value, gradient) as fun, "
            "with value_and_grad=True."
        )
    return MinimizeOptions(
        resolve_rule(rule),
        resolve_safeguard(safeguard),
        resolve_prox(bounds, prox),
        precondition,
        check_initial_step(initial_step),
        make_run_options(**run_options),
        bool(has_aux),
        bool(value_and_grad),
    )


def descent_loop(descent: Descent, evaluate: Traced, x0: Tree, callback: Callable | None) -> Loop:
    rule = descent.machine.rule

    def init() -> DescentState:
        value, _, aux = zeros_of(evaluate.output_types())
        return descent.init(x0, value, aux)

    def turn(state: DescentState) -> tuple[DescentState, History]:
        x = descent.ask(state)
        new, entry = descent.tell(state, x, *evaluate(x))
        if callback is not None:
            # A finished lane of a pool still turns, and must not be heard from.
            stepped = ~is_done(state) & (new.machine.count > jnp.maximum(state.machine.count, 1))
            latest = make_descent_solution(new, rule, latest=True)
            new = new._replace(status=consult(callback, latest, stepped))
        return new, entry

    return Loop(init, turn, is_done, lambda state: make_descent_solution(state, rule))
