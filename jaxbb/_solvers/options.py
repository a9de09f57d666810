"""The options that the solvers share, checked once."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._limits import check_history
from jaxbb._linalg.krylov import LinearSolver
from jaxbb._methods.solve import Method, Solve, unpacked
from jaxbb._packing import Packing
from jaxbb._runtime.drive import drive
from jaxbb._runtime.internals import Traced, has_effects
from jaxbb._runtime.loop import DriveOptions, Loop
from jaxbb._runtime.reporting import Callback, ProgressBar
from jaxbb._settings import (
    check_callable,
    check_count,
    check_fraction,
    check_non_negative,
    check_scalar,
    is_traced,
    settings,
    static,
)
from jaxbb._solution import Solution
from jaxbb._stopping.target import Target, make_target
from jaxbb._tree import Tree


@settings
class RunOptions:
    """When a solve stops, what it reports, and how it is batched and differentiated."""

    tol: Any
    xtol: Any
    max_evals: Any
    derivative_tol: Any
    derivative_max_evals: Any
    callback: Any
    history_length: int = static()
    progress: bool = static()
    lanes: int | None = static()
    packing: Packing = static()  # of the variables that the method sees

    def packed(self, packing: Packing) -> "RunOptions":
        return dataclasses.replace(self, packing=packing)

    def unpacked(self, solution: Solution) -> Solution:
        return unpacked(solution, self.packing)

    def tolerance(self, dtype: np.dtype) -> Array | None:
        return None if self.tol is None else jnp.asarray(self.tol).astype(dtype)

    def target(self, x: Tree) -> Target:
        return make_target(tree.epsilon(x), tree.scalar_dtype(x), self.xtol)

    def budget(self) -> Array:
        return jnp.asarray(self.max_evals).astype("int32")

    def around(self, method: Method) -> Solve:
        logs = bool(self.history_length) or self.progress
        return Solve(method, self.budget(), self.callback, self.packing, logs)

    def run(
        self,
        method: Method,
        evaluate: Callable[[Tree], Any],
        extra: Callable[[Any], Any] = lambda _: None,
    ) -> tuple[Solution, Any]:
        """The solution, without derivatives, and what ``extra`` reads off the last state."""
        solve = self.around(method)
        loop = solve.loop(evaluate)._replace(finish=lambda s: (solve.result(s), extra(s.method)))
        return self.drive(loop, evaluate)

    def drive(self, loop: Loop, evaluate: Callable[[Tree], Any]) -> tuple[Solution, Any]:
        bar = ProgressBar() if self.progress else None
        (solution, read), log = drive(loop, DriveOptions(self.history_length, bar, self.lanes))
        if isinstance(evaluate, Traced) and not has_effects(evaluate):
            # Never compiled in. The automatic checks of checkify, which pass over the loop, see it.
            lax.stop_gradient(evaluate)(solution.x)
        return dataclasses.replace(solution, history=log), read

    def linear_solver(self) -> LinearSolver:
        tol = None if self.derivative_tol is None else jnp.asarray(self.derivative_tol)
        budget = jnp.asarray(self.derivative_max_evals).astype("int32")
        return LinearSolver(tol, budget, self.lanes, solution_tol=self.tol)


def make_run_options(given: Mapping[str, Any]) -> RunOptions:
    """From a solver's arguments by name."""
    tol, max_evals, history, lanes = (given[k] for k in ("tol", "max_evals", "history", "lanes"))
    callback, derivative_tol = given["callback"], given["derivative_tol"]
    check_non_negative("tol", tol)
    check_fraction("xtol", xtol := given.get("xtol"))
    if tol is not None and xtol is not None:
        raise ValueError(
            "tol and xtol choose different stop tests, so give only one: xtol for the relative "
            "accuracy of x, or tol for the size of the gradient or the residual."
        )
    check_fraction("derivative_tol", derivative_tol)
    if lanes is not None:
        check_count("lanes", lanes)
    if callback is not None:
        check_callable("callback", callback, "the current Solution")
    if history and is_traced(max_evals):
        raise TypeError("With history=True, max_evals sets a shape and so cannot be traced.")
    max_evals = _budget("max_evals", max_evals)
    if history:
        check_history(int(max_evals))
    return RunOptions(
        tol=float(tol) if isinstance(tol, int) else tol,
        xtol=xtol,
        max_evals=max_evals,
        derivative_tol=derivative_tol,
        derivative_max_evals=_budget("derivative_max_evals", given["derivative_max_evals"]),
        history_length=int(max_evals) if history else 0,
        callback=None if callback is None else Callback(callback),
        progress=bool(given["progress"]),
        lanes=lanes,
        packing=Packing(),
    )


def _budget(name: str, count: Any) -> Any:
    if count is None:
        raise TypeError(f"{name} must be a whole number, 1 or more, not None.")
    if type(count) is not int or count < 1:
        whole = "a whole number, 1 or more"
        check_scalar(name, count, lambda v: (v >= 1) & (np.floor(v) == v), whole)
    return np.int32(min(float(count), 2**31 - 1)) if isinstance(count, numbers.Real) else count
