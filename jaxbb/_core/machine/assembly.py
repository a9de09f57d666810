"""Putting a machine together, from parts that can work with each other."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxbb import _tree as tree
from jaxbb._core.machine.geometry import Geometry
from jaxbb._core.machine.turn import Machine
from jaxbb._settings import cast_settings
from jaxbb._tree import Tree
from jaxbb.rules._base import CurvatureRule
from jaxbb.rules._basic import constant
from jaxbb.rules._deflected import deflected, settle
from jaxbb.safeguards._backtracking import armijo, gll, zhang_hager
from jaxbb.safeguards._base import Safeguard


def make_machine(
    rule: Any,
    safeguard: Safeguard,
    geometry: Geometry,
    initial_step: Any,
    x: Tree,
    *,
    hessian_product: Callable[[Tree, Tree], Tree] | None = None,
    steps_may_change: bool = False,
) -> Machine:
    """Fit the parts to ``x`` and to each other, and refuse a pairing that cannot work."""
    bendable = geometry.precondition is None and (geometry.prox is None or geometry.is_box)
    rule = settle(rule, x, bendable and isinstance(safeguard, gll | zhang_hager | armijo))
    if isinstance(rule, deflected) and not bendable:
        raise ValueError(
            "rule=deflected learns a metric of its own, so it cannot be combined with precondition "
            'or with a prox other than bounds. Use rule="auto", which then takes plain steps.'
        )
    needs_curvature = isinstance(rule, CurvatureRule)
    if needs_curvature and hessian_product is None:
        raise ValueError(
            f"rule={type(rule).__name__} needs products with the Hessian, which are not available "
            'here. Choose a rule from secant pairs, such as "abbmin".'
        )
    if geometry.prox is not None and needs_curvature:
        raise ValueError(
            f"rule={type(rule).__name__} cannot be combined with bounds or a prox: its step is "
            'exact only along a straight line. Choose a rule from secant pairs, such as "abbmin".'
        )
    if geometry.prox is not None and getattr(safeguard, "needs_straight_path", False):
        raise ValueError(
            f"safeguard={type(safeguard).__name__} cannot be combined with bounds or a prox: it "
            "lengthens steps along a straight line, which a prox bends or ends. Choose "
            '"gll", "zhang_hager" or "armijo".'
        )
    if isinstance(rule, constant):
        rule = constant(initial_step) if rule.step is None else rule
        initial_step = rule.step if initial_step is None else initial_step
    dtype = tree.scalar_dtype(x)
    return Machine(
        *cast_settings((rule, safeguard), dtype),
        geometry,
        None if initial_step is None else jnp.asarray(initial_step).astype(dtype),
        hessian_product if needs_curvature else None,
        steps_may_change,
    )
