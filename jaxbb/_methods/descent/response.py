"""What the values and gradients on a trip show of a minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.descent import inert, ray
from jaxbb._methods.descent.course import Course, is_symmetry
from jaxbb._methods.geometry import Geometry
from jaxbb._solution import Point
from jaxbb._stopping.target import Target
from jaxbb._stopping.trips import Response, Stage, Trips
from jaxbb._tree import Tree
from jaxbb.prox._box import box

# Slope times distance is p times the rise of a p-th power. Beyond this it is a cliff's.
_STEEP = 16


class Trial(NamedTuple):
    x: Tree
    value: Array
    grad: Tree
    gap: Array  # between the change of the value and the trapezoid rule's
    noise: Array  # of that change


class Reader(NamedTuple):
    geometry: Geometry
    target: Target
    course: Course
    start: Tree  # x and the gradient there, if they are kept

    def respond(
        self, trips: Trips, answer: Point, here: Point, trial: Trial, scales: Tree
    ) -> Response:
        """The search is ``here``, which the ``trial`` is too unless it was refused."""
        geometry, eps, size = self.geometry, self.target.eps, trips.size
        move, change = tree.subtract((here.x, here.grad), (answer.x, answer.grad))
        energies = tree.magnitudes(tree.multiply(change, move))
        energy, slope = tree.total(energies), tree.dot(answer.grad, move)
        seen = jnp.where(trips.jumps, trial.value, here.value)
        values = answer.value, *(tree.subtract(seen, old.value) for old in (answer, here))
        value, rise, last_rise = (v.astype(size.dtype) for v in values)

        # A floor may be far above a variable in a small unit, whose rounding is not.
        shares = jax.tree.map(lambda x, s: jnp.abs(x / s.astype(x.dtype)) ** 2, answer.x, scales)
        own_energy = (tree.dot(energies, shares) + eps * energy) / size**2
        any_inert = tree.any_true(inert.find(move, energies, own_energy, size))
        work, clear_rise = tree.dot(change, move), rise - eps**0.5 * jnp.abs(value)
        convex = (answer.optimality == 0) & ~any_inert & (work > 0)
        stiffness, held = energy / size**2, jnp.array(False)
        if geometry.prox is not None:
            # A gradient that a bound or a term holds shows that the function has not levelled off.
            pressure = tree.max_abs(tree.multiply(scales, answer.grad))
            stiffness, held = stiffness + pressure, (answer.optimality == 0) & (pressure > 0)
        suspect = self.course.is_suspect(answer.x, stiffness, eps)
        response = Response(
            value=value,
            change=rise,
            comparable=jnp.array(True),
            symmetric=is_symmetry(self.start, answer.x, move, scales, self.target.nudge),
            walled=_is_walled(geometry, answer.x, trial.x),
            energy=own_energy,
            nonlinear=(clear_rise > energy) | (clear_rise > 0) & (_STEEP * rise < work),
            balanced=(4 * jnp.abs(slope) < energy) | held,
            responds=convex | held & (rise >= 0),
            suspect=suspect,
        )
        if trial.grad is not None:
            magnified = ray.is_magnified(answer, trial.grad, scales, trips.energy)
            level = jnp.abs(rise) <= jnp.minimum(trial.noise, self.course.slight(eps))
            response = response._replace(on_ray=magnified & level)
        if inert.is_probed(geometry):
            plateau = inert.is_plateau(last_rise, trial.gap, trial.noise)
            suspect = jnp.where(trips.at(Stage.PROBE), plateau, suspect)
            return response._replace(inert=any_inert, suspect=suspect)
        # The slopes leave a term out. It may be lost in the value, and still choose the answer.
        assert geometry.prox is not None
        before, after = (geometry.prox.value(point.x) for point in (answer, here))
        comparable = jnp.abs(after - before) <= self.target.nudge * before
        return response._replace(
            comparable=comparable, nonlinear=jnp.array(False), balanced=jnp.array(True)
        )


def _is_walled(geometry: Geometry, answer: Tree, x: Tree) -> Array | bool:
    """Whether ``x`` may touch other walls than the answer does."""
    if not isinstance(geometry.prox, box):
        return geometry.prox is not None
    sides = geometry.prox._sides(x)
    before, after = ([jax.tree.map(jnp.equal, v, side) for side in sides] for v in (answer, x))
    return tree.any_true(jax.tree.map(jnp.not_equal, before, after))
