"""One end of a profile interval (Bates and Watts, "Nonlinear Regression Analysis", 1988).

With one variable held at a distance and the others fitted again, the root of the value's rise is
nearly linear in that distance. So secant steps find where it reaches the critical value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._inference.estimate import Estimate, Model
from jaxbb._linalg.arrays import product, while_loop
from jaxbb._solution import Solution, Status, has_status
from jaxbb._tolerances import loose_for, tight_for

# Refits enough to grow out to `_ENDLESS` and then bisect, each with the solvers' default budget.
_MOST_REFITS, _MOST_EVALS = 100, 10_000
_GROWTH = 4.0  # of the distance, so that a refit starts near the last one's answer
_ENDLESS = 1e8  # first distances

Refit = Callable[[Array, tuple[Array, Array], Array], Solution]  # start, bounds, budget


class _Search(NamedTuple):
    distance: Array  # the next to try, or the answer
    inside: Array  # the furthest known to be
    outside: Array  # the nearest
    last: Array
    height: Array  # the root of the rise there, which is 1 at the end sought
    path: Array  # how all the variables move with the distance
    safe: Array  # the refit at `inside`
    left: Array  # refits; 0 once it has ended


def find_end(model: Model, estimate: Estimate, refit: Refit, critical: Array, axis: Array) -> Array:
    """The end along ``axis``, a unit vector of either sign. A bound may come first."""
    x, covariance, (lower, upper) = estimate.x, estimate.covariance, estimate.bounds
    chosen, least, eps = axis != 0, model.value(x), model.problem.eps

    def own(vector: Array) -> Array:
        return jnp.sum(jnp.where(chosen, vector, 0))

    limit = own(jnp.where(axis > 0, upper, lower))
    room, error = jnp.abs(limit - own(x)), own(covariance.standard_errors())
    # A variable that is held has no error to start from, and one that is undetermined none finite.
    alone = covariance.scale * own(covariance.units)
    guess = jnp.where((error > 0) & (error < jnp.inf), error, alone)
    first = jnp.maximum(critical * guess, eps * jnp.abs(own(x)))
    path = product(product(covariance.root, axis), covariance.root) * covariance.units
    path = jnp.where(own(path) == 0, axis, path / jnp.abs(own(path)))

    def advance(old: _Search) -> _Search:
        distance = old.distance
        held = jnp.clip(x + distance * axis, lower, upper)
        bounds = jnp.where(chosen, held, lower), jnp.where(chosen, held, upper)
        bold, safe = (jnp.clip(start, *bounds) for start in (x + distance * old.path, old.safe))
        start = jnp.where(model.value(bold) <= jnp.fmin(model.value(safe), jnp.inf), bold, safe)
        sol = refit(start, bounds, jnp.where(old.left > 0, _MOST_EVALS, 1))  # others may go on
        height = jnp.sqrt(2 * jnp.maximum(sol.value - least, 0)) / (critical * estimate.rise)
        height = jnp.where(has_status(sol.status, Status.INFEASIBLE), jnp.nan, height)
        within = height < 1
        inside, outside = tree.where(within, (distance, old.outside), (old.inside, distance))

        secant = distance + (1 - height) * (distance - old.last) / (height - old.height)
        furthest = jnp.minimum(_GROWTH * distance, room)
        blind = jnp.where(outside == jnp.inf, furthest, (inside + outside) / 2)
        usable = (secant >= inside) & (secant <= jnp.minimum(outside, furthest))
        arrived = jnp.abs(height - 1) <= loose_for(eps)
        following = jnp.where(usable, secant, jnp.where(arrived, distance, blind))
        arrived |= outside - inside <= tight_for(eps) * jnp.maximum(inside, first / 100)
        endless = within & (distance >= jnp.minimum(room, _ENDLESS * first))
        # A refit that was cut short proves a point inside, but not outside.
        lost = ~within & has_status(sol.status, Status.MAX_EVALS) | (old.left == 1)
        return _Search(
            jnp.where(endless, jnp.inf, jnp.where(lost, jnp.nan, following)),
            inside,
            outside,
            distance,
            height,
            jnp.where(jnp.isfinite(height), (sol.x - x) / distance, old.path),
            jnp.where(within, sol.x, old.safe),
            jnp.where(arrived | endless | lost, 0, old.left - 1),
        )

    distance, zero = jnp.minimum(first, room), jnp.zeros_like(first)
    searches = (distance > 0) & (first < jnp.inf)
    left = jnp.where(searches, jnp.int32(_MOST_REFITS), 0)
    start = _Search(distance, zero, zero + jnp.inf, zero, zero, path, x, left)
    distance = while_loop(lambda search: search.left > 0, advance, start).distance
    return jnp.where(distance >= room, limit, own(x + distance * axis))
