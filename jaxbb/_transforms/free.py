"""The machine for unconstrained training, which reads the vectors once for all its products."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._core import lazy
from jaxbb._core.machine.secant import Products
from jaxbb._core.machine.turn import Machine, MachineState, Verdict
from jaxbb._transforms.leafwise import per_leaf
from jaxbb._transforms.moments import Moments
from jaxbb._tree import Tree


class Bend(NamedTuple):
    """The direction ``D (g - along_y * y) + along_s * s / t``, with ``t`` the last step length."""

    along_y: Array
    along_s: Array


def bend_of(m: Moments) -> Bend:
    """Memoryless BFGS: ``H g / short``, where ``H`` is ``short * D`` updated by the last pair.

    The update's term ``s s' / s'y`` trusts the curvature along ``s`` outright. It is halved where
    ``y`` is far from parallel to ``s``, which spares networks many rejections.
    """
    along_y = (m.sv + m.sz) / m.sz
    cosine_squared = (m.sz / m.ss) * (m.sz / m.zz)
    trust = (1 + cosine_squared) / 2
    along_s = ((1 + trust) * along_y - m.zw / m.zz) * (m.zz / m.sz)
    curved = (m.sz > 0) & (cosine_squared > jnp.finfo(m.sz.dtype).eps) & jnp.isfinite(along_s)
    return Bend(jnp.where(curved, along_y, 0), jnp.where(curved, along_s, 0))


@dataclasses.dataclass(frozen=True)
class FreeMachine(Machine):
    """A `Machine` for one turn, whose inner products are known already."""

    moments: Moments
    scales: Array  # D: each leaf's step length over the common one
    bends: bool

    @property
    def _metric_moments(self) -> Moments:
        return self.moments.total(1 / self.scales)

    def move(self, old: MachineState, new: MachineState, x: Tree, gradient: Tree) -> Tree:
        """From ``x``, where ``gradient`` took the machine from ``old`` to ``new``, to its trial."""
        if not self.bends:
            return tree.axpy(-new.step, new.gradient, tree.subtract(new.x, x))
        s, y = tree.subtract(x, old.x), tree.subtract(gradient, old.gradient)
        bend, ratio = bend_of(self._metric_moments), new.step / old.step
        corrected = tree.axpy(-bend.along_y, y, tree.widen(gradient))
        downhill = tree.multiply(per_leaf(-new.step * self.scales, x), corrected)
        onward = tree.axpy(jnp.where(old.count > 0, -bend.along_s * ratio, 0), s, downhill)
        # The direction is not stored: a retry runs along the step that was rejected.
        return tree.where(new.retried, tree.scale(ratio - 1, s), onward)

    def _measure(
        self, state: MachineState, s: Tree, s_dual: Tree, y: Tree, gradient: Tree, direction: Tree
    ) -> tuple[Products, Array, Array]:
        m = self._metric_moments
        return Products(m.ss, m.sz, m.zz), state.gradient_square, m.sv / state.step

    def _guess(
        self, state: MachineState, x: Tree, gradient: Tree, verdict: Verdict, size: Array
    ) -> Array:
        guess = functools.partial(super()._guess, state, x, gradient, verdict, size)
        return lazy.when(state.count == 0, guess, size, x)

    def _speed(
        self, state: MachineState, x: Tree, gradient: Tree, verdict: Verdict, step: Array
    ) -> Array:
        m = self.moments.total(1)
        square = m.ww
        if self.bends:
            a, c = bend_of(self._metric_moments)
            cross = m.sv + (1 - a) * m.sz
            square = square + a * (a * m.zz - 2 * m.zw) + c * (c * m.ss + 2 * cross)
        # At the start there is no step length to scale the moments, and later they may underflow.
        speed = jnp.sqrt(square) / state.step
        return lazy.when(~((speed > 0) & (speed < jnp.inf)), lambda: tree.norm(gradient), speed, x)
