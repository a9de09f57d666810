"""`find_root`: nonlinear equations."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxbb import _inputs as inputs
from jaxbb import _tree as tree
from jaxbb._conditions.root import RootCondition
from jaxbb._derivatives.implicit import with_derivatives
from jaxbb._limits import check_memory
from jaxbb._linalg.flat import real_count
from jaxbb._methods.roots.method import RootMethod
from jaxbb._methods.roots.newton import Newton, with_jacobian
from jaxbb._methods.roots.protocol import RootSearch
from jaxbb._methods.roots.relay import Relay
from jaxbb._methods.roots.spectral import Spectral
from jaxbb._runtime import sharding
from jaxbb._runtime.forward_mode import is_differentiable, with_forward_mode
from jaxbb._runtime.internals import Traced
from jaxbb._settings import look_up
from jaxbb._solution import Solution
from jaxbb._solvers.options import RunOptions, make_run_options
from jaxbb._solvers.vector_field import call_within, trace_field
from jaxbb._tree import Tree

# Up to the first, a Newton step costs about what DF-SANE would; up to the second, milliseconds.
_FEW, _MOST = 20, 128

_CURE = (
    " There must be one equation for each unknown: otherwise give the sum of squares to "
    "jaxbb.minimize. If fun returns (residual, aux), pass has_aux=True."
)


@inputs.explains_keywords
def find_root(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple = (),
    *,
    kwargs: Mapping[str, Any] | None = None,
    method: str = "auto",
    bounds: tuple[Tree, Tree] | None = None,
    tol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    max_evals: ArrayLike = 10_000,
    initial_step: ArrayLike | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
    derivative_tol: ArrayLike | None = None,
    derivative_max_evals: ArrayLike = 10_000,
) -> Solution:
    """Solve ``fun(x, *args) = 0`` by Newton's steps, or by spectral ones ``x - t * F`` (DF-SANE).

    It works under `jax.jit` and `jax.vmap`, and has derivatives by ``args`` and by what ``fun``
    closes over. For ``x = g(x)`` see `fixed_point`.

    Args:
        fun: The residual ``F``, written with `jax.numpy`. It returns a pytree like ``x0``. The
            search is fastest when each equation mostly depends on the unknown in its place.
        x0: The start: any pytree of real or complex arrays or numbers. Floats keep their dtype.
        args: A tuple of further arguments of ``fun``. Arrays and numbers in it are traced.
        kwargs: A dict of keyword arguments of ``fun``, which are treated likewise.
        method: ``"newton"`` takes the Jacobian by forward mode with each evaluation, which counts
            once. ``"dfsane"`` takes no derivative, and the published iterates unless they stall.
            ``"auto"`` is DF-SANE with a secant acceleration, and Newton's method, if JAX
            can differentiate ``fun``: first for up to 20 unknowns, and for up to 128 in trouble.
        bounds: ``(lower, upper)``, as for `minimize`. ``fun`` is never evaluated outside them. A
            search that is stuck on one of them ends as ``INFEASIBLE``.
        tol: Succeed when ``max|F| <= tol``. By default the solver instead asks that ``x`` be
            accurate, to about 1e-9 in float64 and 1e-5 in float32, in any units.
        xtol: The relative accuracy wanted of ``x``, in place of that default. It excludes ``tol``.
        max_evals: The most evaluations of ``fun`` to spend.
        initial_step: The first ``t`` of DF-SANE, which then goes first. By default it is 1 for
            ``"dfsane"``; for ``"auto"`` the first trial moves ``x`` by 1%, or by 0.01.
        has_aux: ``fun`` returns ``(residual, aux)``, where ``aux`` is a pytree of arrays.
        history: Record the value, optimality and step of every evaluation.
        callback: As for `minimize`.
        progress: Show a progress bar.
        lanes: Under `jax.vmap`, how many problems run side by side.
        derivative_tol: The relative residual to reach in the linear solve behind a derivative.
        derivative_max_evals: The most products with the Jacobian to spend on that solve.

    Returns:
        A `Solution` whose ``grad`` is the residual, and whose ``value`` is its 2-norm.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbb
        >>> def kepler(anomaly, e):
        ...     return anomaly - e * jnp.sin(anomaly) - 1
        >>> round(float(jaxbb.find_root(kepler, 0.0, args=(0.5,)).x), 4)
        1.4987
        >>> round(float(jax.grad(lambda e: jaxbb.find_root(kepler, 0.0, args=(e,)).x)(0.5)), 3)
        1.035
    """
    inputs.check_function(fun)
    args, initial_step = inputs.prepare_args(args, kwargs), inputs.check_initial_step(initial_step)
    run = make_run_options(locals())
    look_up("method", str(method), dict.fromkeys(["auto", "newton", "dfsane"]))
    if method == "newton" and initial_step is not None:
        raise ValueError('initial_step is the first step of method="dfsane". Leave out either.')
    return call_within(bounds, _solve, fun, x0, args, method, initial_step, bool(has_aux), run)


def _solve(
    fun: Callable,
    x0: Tree,
    args: tuple,
    bounds: Any,
    method: str,
    initial_step: Any,
    has_aux: bool,
    run: RunOptions,
) -> Solution:
    limits = run.tol, run.xtol, run.max_evals, initial_step
    field = trace_field(fun, x0, args, has_aux, bounds, limits, "residual", _CURE)
    x0, packing, evaluate, aux, box = field
    dtype, run = tree.scalar_dtype(x0), run.packed(packing)
    first = None if initial_step is None else jnp.asarray(initial_step).astype(dtype)
    tol, target = run.tolerance(dtype), run.target(x0)
    stops, rescales = tol is None, first is None
    spectral = Spectral(x0, target, stops, first, stops or rescales, rescales)
    search, observe = _choose(method, evaluate, spectral)
    solution, _ = run.run(RootMethod(search, x0, aux, tol, target, box), observe)
    condition = RootCondition(evaluate, run.linear_solver())
    return run.unpacked(with_derivatives(solution, condition, x0))


def _choose(method: str, evaluate: Traced, spectral: Spectral) -> tuple[RootSearch, Callable]:
    """The search, and the function that gives it a residual, an aux and perhaps a Jacobian."""
    x0, count = spectral.x0, real_count(spectral.x0)

    def plain(x: Tree) -> tuple[Tree, Any, None]:
        residual, aux = evaluate(x)
        return residual, aux, None

    if method == "newton":
        _check_newton(x0)
    elif method == "dfsane":
        published = dataclasses.replace(spectral, rescales=False, plain=True)
        return dataclasses.replace(published, surveys=spectral.stops), plain
    elif count > _MOST or sharding.sharded_axes(x0) or not is_differentiable(evaluate, x0):
        return spectral, plain
    smooth = with_forward_mode(evaluate)
    newton, both = (
        Newton(smooth, x0, spectral.target, spectral.stops),
        partial(with_jacobian, smooth),
    )
    if method == "newton":
        return newton, both
    leads = count <= _FEW and spectral.initial_step is None
    spectral = dataclasses.replace(spectral, surveys=spectral.surveys and not leads)
    return Relay(spectral, newton, leads), both if count <= _FEW else plain


def _check_newton(x0: Tree) -> None:
    cure = 'Pass method="dfsane", which needs no Jacobian.'
    if sharding.sharded_axes(x0):
        raise ValueError(f'method="newton" cannot take a sharded x0. {cure}')
    needed = 4 * real_count(x0) ** 2 * tree.scalar_dtype(x0).itemsize
    check_memory('method="newton"', needed, x0, cure)
