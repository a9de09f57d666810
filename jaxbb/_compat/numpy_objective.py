"""A function and its bounds, as SciPy's users write them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

# Below this size, a variable may live on a scale for which the usual difference is too long.
_SMALL = 0.01
_EXTRA_CALLS = 4  # what a second look at such a variable may cost


@dataclasses.dataclass
class NumpyFunction:
    """Calls a function that JAX cannot trace. It gets a copy of ``x``, which it may spoil."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple
    lower: np.ndarray
    upper: np.ndarray
    name: str | None = None  # of a constraint, which returns a vector; None for the objective
    max_calls: float = np.inf
    calls: int = 0

    @property
    def can_go_on(self) -> bool:
        differences = 0 if self.jac is not None else 2 * int(np.sum(self.lower < self.upper))
        return self.calls + 1 + differences <= self.max_calls

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values as a vector, and their Jacobian."""
        values = self._values(x)
        if self.jac is None:
            return values.astype(float), self._differences(x, values)
        jac = self.jac(x.copy(), *self.args)
        jac = np.array(jac.toarray() if hasattr(jac, "toarray") else jac, float)
        if jac.size != values.size * x.size or (jac.ndim > 1 < values.size != len(jac)):
            raise ValueError(
                f"jac must return {x.size} numbers, one per variable, not {jac.size}."
                if self.name is None
                else f"{self.name} needs a jac of shape {values.size, x.size}, not {jac.shape}."
            )
        return values.astype(float), jac.reshape(values.size, x.size)

    def _values(self, x: np.ndarray) -> np.ndarray:
        value, self.calls = self.fun(x.copy(), *self.args), self.calls + 1
        if self.name is None and isinstance(value, tuple):
            raise TypeError("fun returned a tuple. If that is (value, gradient), pass jac=True.")
        values = np.array(value).ravel()
        if values.dtype.kind not in "fiub" or (self.name is None and values.size != 1):
            wanted = "real numbers" if self.name else "a real scalar"
            raise TypeError(
                f"{self.name or 'fun'} must return {wanted}, but it returned {value!r}."
            )
        return values

    def _differences(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        eps = float(np.finfo(np.float32 if values.dtype == np.float32 else float).eps)
        jac, free = np.zeros((values.size, x.size)), np.flatnonzero(self.lower < self.upper)
        values, reserved = values.astype(float), 2 * len(free)
        for i in free.tolist():
            h, reserved = eps ** (1 / 3) * max(abs(x[i]), 1), reserved - 2
            jac[:, i], bend = self._parabola(x, values, i, h)
            with np.errstate(all="ignore"):
                gentle = np.all(abs(bend) * h**2 <= 30 * eps ** (2 / 3) * abs(values))
            affordable = self.calls + reserved + _EXTRA_CALLS <= self.max_calls
            if 0 < abs(x[i]) < _SMALL and not gentle and affordable:
                jac[:, i] = self._on_own_scale(x, values, i, eps ** (1 / 4) * abs(x[i]), jac[:, i])
        return jac

    def _on_own_scale(
        self, x: np.ndarray, values: np.ndarray, i: int, h: float, usual: np.ndarray
    ) -> np.ndarray:
        """The slopes from a step in proportion to ``x[i]``, where they prove the usual ones wrong.

        Two such steps agree on the curvature only if both are clear of the rounding of ``fun``.
        """
        (slope, bend), (other, other_bend) = (
            self._parabola(x, values, i, k * h) for k in (1, np.e)
        )
        with np.errstate(all="ignore"):
            clear = (bend != 0) & (abs(bend - other_bend) <= 0.1 * abs(bend))
            refuted = ~(abs(usual - slope) <= 10 * abs(other - slope))
        return np.where(clear & refuted | ~np.isfinite(usual), slope, usual)

    def _parabola(self, x: np.ndarray, values: np.ndarray, i: int, h: float) -> tuple[Any, Any]:
        """The slope and the curvature along ``x[i]``: centred, or one-sided beside a bound."""
        below, above = x[i] - self.lower[i], self.upper[i] - x[i]
        offsets = np.array([-h, h])
        if min(below, above) < h:
            offsets = np.array([1, 2]) * (
                min(h, above / 2) if above >= below else -min(h, below / 2)
            )
        points, moved, rises = np.clip(x[i] + offsets, self.lower[i], self.upper[i]), x.copy(), []
        for moved[i] in points:
            rises.append(self._values(moved))
        with np.errstate(all="ignore"):  # the solver deals with a gradient that is not finite
            a, b = points - x[i]
            slope_a, slope_b = (rises[0] - values) / a, (rises[1] - values) / b
            return (b * slope_a - a * slope_b) / (b - a), 2 * (slope_b - slope_a) / (b - a)


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bounds, from a `scipy.optimize.Bounds` or from pairs."""
    pairs = [(None, None)] if bounds is None else bounds
    try:
        if hasattr(bounds, "lb"):
            pairs = zip(*np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)), strict=True)
        limits = [(_number(low, -np.inf), _number(high, np.inf)) for low, high in pairs]
        lower, upper = np.broadcast_to(np.array(limits, float), (size, 2)).T
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or one (min, max) pair for each of the "
            f"{size} variables."
        ) from None
    if not np.all(lower <= upper):
        raise ValueError("In bounds, a min is above its max or is NaN, so no point is feasible.")
    return lower, upper


def _number(limit: Any, default: float) -> float:
    return default if (value := np.asarray(limit).item()) is None else value
