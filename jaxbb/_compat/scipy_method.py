"""`scipy_method`: a descent, stepped from Python for SciPy's ``minimize``."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbb._compat.numpy_objective import NumpyFunction, read_bounds
from jaxbb._compat.scipy_constraints import Tangent, read_constraints
from jaxbb._methods.solve import Solve, SolveState
from jaxbb._runtime.caching import call_compiled
from jaxbb._runtime.internals import trace
from jaxbb._settings import check_non_negative
from jaxbb._solution import ADVICE, Solution, Status
from jaxbb._solvers.minimize import minimize
from jaxbb._solvers.problem import MinimizeOptions, make_options

_OWN_OPTIONS = ("direction", "rule", "safeguard", "initial_step", "xtol")
_MOST_TRIALS = 20  # in a step, on average
_ADVICE = ADVICE | {
    Status.CONVERGED: "The stop test passed.",
    Status.MAX_EVALS: "Raise the option maxiter or maxfun, or loosen gtol.",
    Status.STOPPED: "The callback raised StopIteration.",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """A ``method=`` for `scipy.optimize.minimize`, for functions that JAX cannot trace.

    It computes in float64 whatever JAX's default is. SciPy passes the arguments: ``gtol`` and those
    after it come from its ``options`` dictionary.

    Args:
        fun: The objective, ``fun(x, *args)``. It gets a NumPy vector.
        x0: The start.
        args: Further arguments of ``fun`` and ``jac``.
        jac: The gradient. Without it, each gradient costs ``2 n`` calls of ``fun``, for
            differences of second order that stay within the bounds, and 4 more for each small
            variable that seems to have a scale of its own.
        hess: Not used.
        hessp: Not used.
        bounds: A `scipy.optimize.Bounds`, or one ``(min, max)`` pair per variable.
        constraints: A `LinearConstraint`, a `NonlinearConstraint` or a dict as for SLSQP, or a
            sequence of them. One without a ``jac`` is differenced as ``fun`` is.
        callback: Called after each step, as ``callback(xk)`` or ``callback(intermediate_result)``.
            It may raise `StopIteration` to end the solve.
        tol: The default of ``gtol``.
        gtol: Succeed when no entry of the projected gradient is larger. By default, the test of
            `jaxbb.minimize` with ``tol=None``.
        maxiter: The most steps.
        maxfun: The most calls of ``fun``; the first value and gradient are computed in any case.
            By default, enough for 10,000 gradients, or for ``maxiter`` steps.
        disp: Print the outcome.
        **options: ``direction``, ``rule``, ``safeguard``, ``initial_step`` and ``xtol``, as in
            `jaxbb.minimize`. ``gtol`` overrides the last. Any other is ignored with a warning, as
            by SciPy's own methods.

    Returns:
        A `scipy.optimize.OptimizeResult` with ``x``, ``fun``, ``jac``, ``success``, ``status`` (a
        `Status` value), ``message``, ``nit``, ``nfev`` and ``njev``. With
        constraints also ``constr_violation``, and their multipliers ``v``, as from trust-constr.

    Examples:
        >>> import jaxbb, scipy.optimize as so
        >>> result = so.minimize(so.rosen, [-1.2, 1.0], jac=so.rosen_der, method=jaxbb.scipy_method)
        >>> result.success, result.x.round(5).tolist()
        (True, [1.0, 1.0])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    # SciPy may add arguments to its call in later versions, and passes None for those not given.
    unused = {"hess": hess, "hessp": hessp} | options
    if names := [k for k, v in unused.items() if v is not None and k not in _OWN_OPTIONS]:
        warnings.warn(
            f"jaxbb.scipy_method ignores {', '.join(names)}. It takes gtol, maxiter, maxfun, "
            f"disp, {', '.join(_OWN_OPTIONS)}.",
            OptimizeWarning,
            stacklevel=3,
        )
    for name, limit in {"gtol": gtol, "maxiter": maxiter, "maxfun": maxfun}.items():
        check_non_negative(name, limit)
    x0 = np.asarray(x0, float).ravel()
    objective = NumpyFunction(fun, jac, args, *read_bounds(bounds, x0.size))
    limits = read_constraints(constraints, objective.lower, objective.upper)
    defaults = inspect.unwrap(minimize).__kwdefaults__
    chosen = {name: options[name] for name in _OWN_OPTIONS if name in options}
    chosen["tol"] = tol if gtol is None else gtol
    if chosen["tol"] is not None:
        chosen.pop("xtol", None)
    if bounds is not None:
        chosen["bounds"] = (objective.lower, objective.upper)
    if maxfun is not None:
        objective.max_calls, chosen["max_evals"] = maxfun, 2**31
    elif maxiter is not None:
        chosen["max_evals"] = int(min(defaults["max_evals"] + _MOST_TRIALS * maxiter, 2**31))
    with jax.enable_x64(True):
        settings = make_options(defaults | chosen)

    def stops(x: np.ndarray, value: float) -> bool:
        return callback is not None and _call_back(callback, OptimizeResult(x=x, fun=value))

    solution, status = _solve(objective, limits, x0, settings, maxiter, stops)
    result = OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        jac=np.array(solution.grad),
        success=status == Status.CONVERGED,
        status=int(status),
        message=f"{status.name}. {_ADVICE[status]}".replace("sol.x", "res.x"),
        nit=int(solution.num_steps),
        nfev=objective.calls,
        njev=int(solution.num_evals),
    )
    if limits:
        result.constr_violation = float(np.array(solution.violation))
        result.v = [np.array(each) for each in solution.multipliers]
    if disp:
        print(result)
    return result


def _call_back(callback: Callable[..., Any], latest: Any) -> bool:
    """Whether the callback asks to stop. The name of its parameter tells its form, as in SciPy."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    try:
        callback(intermediate_result=latest) if wants_result else callback(latest.x)
    except StopIteration:
        return True
    return False


def _solve(
    objective: NumpyFunction,
    limits: list[Callable[[np.ndarray], Tangent]],
    x0: np.ndarray,
    options: MinimizeOptions,
    maxiter: int | None,
    stops: Callable[[np.ndarray, float], bool],
) -> tuple[Solution, Status]:
    def call(function: Callable, *arguments: Any) -> Any:
        # The user's functions may use JAX too, and must keep their own precision.
        with jax.enable_x64(True):
            return call_compiled(function, options, *arguments)

    x = np.clip(x0, objective.lower, objective.upper)
    tangents = [limit(x) for limit in limits]
    state, trial = call(_start, x0, tangents)
    status, steps = Status.RUNNING, 0
    while status == Status.RUNNING:
        if not np.array_equal(x, x := np.array(trial)):
            tangents = [limit(x) for limit in limits]
        (value,), (grad,) = objective(x)
        state, trial = call(_step, x0, tangents, state, trial, value, grad)
        status, before, steps = Status(int(state.status)), steps, int(state.num_steps)
        stopped = steps > before and stops(x, float(value))
        spent = not objective.can_go_on or (maxiter is not None and steps >= maxiter)
        if status == Status.RUNNING and (stopped or spent):
            status = Status.STOPPED if stopped else Status.MAX_EVALS
    return call(_finish, x0, tangents, state), status


def _wrap(options: MinimizeOptions, x0: Array, tangents: list[Tangent]) -> Solve:
    if not tangents:
        return options.run.around(options.descent(x0, None))
    options = dataclasses.replace(options, constraints=tuple(t.constraint() for t in tangents))
    return options.run.around(options.constrained(x0, trace(lambda x: (x[0], x, None), x0), ()))


def _start(options: MinimizeOptions, x0: Array, tangents: list) -> tuple[SolveState, Array]:
    solve = _wrap(options, x0, tangents)
    state = solve.init()
    return state, solve.method.ask(state)


def _step(
    options: MinimizeOptions,
    x0: Array,
    tangents: list,
    state: SolveState,
    x: Array,
    value: Array,
    grad: Array,
) -> tuple[SolveState, Array]:
    solve = _wrap(options, x0, tangents)
    state, _ = solve.tell(state, x, (value, grad, None))
    return state, solve.method.ask(state)


def _finish(options: MinimizeOptions, x0: Array, tangents: list, state: SolveState) -> Solution:
    return _wrap(options, x0, tangents).result(state)
