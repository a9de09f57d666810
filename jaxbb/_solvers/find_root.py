"""`find_root`: nonlinear equations."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxbb import _inputs as inputs
from jaxbb import _tree as tree
from jaxbb._conditions.root import RootCondition
from jaxbb._derivatives.implicit import with_derivatives
from jaxbb._linalg.flat import real_count
from jaxbb._methods.roots import dense
from jaxbb._methods.roots.hybrid import MOST, Hybrid
from jaxbb._methods.roots.search import RootSearch
from jaxbb._runtime import sharding
from jaxbb._runtime.forward_mode import is_differentiable, with_forward_mode
from jaxbb._runtime.internals import Traced
from jaxbb._solution import Solution
from jaxbb._solvers.models import call_solver
from jaxbb._solvers.options import RunOptions, make_run_options
from jaxbb._solvers.vector_field import trace_field
from jaxbb._tree import Tree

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
    tol: ArrayLike | None = None,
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
    """Solve ``fun(x, *args) = 0`` by spectral steps ``x - t * F`` (DF-SANE), or by Newton's.

    Up to 20 unknowns take damped Newton steps first, with the Jacobian of forward mode, and up to
    128 take them when the spectral search is in trouble. Such an evaluation counts once, with its
    Jacobian. ``fun`` need not be differentiable: the spectral search then works alone.

    It works under `jax.jit` and `jax.vmap`, and has derivatives by ``args`` and by what ``fun``
    closes over. For ``x = g(x)`` see `fixed_point`.

    Args:
        fun: The residual ``F``, written with `jax.numpy`. It returns a pytree like ``x0``. The
            search is fastest when each equation mostly depends on the unknown in its place.
        x0: The start: any pytree of real or complex arrays or numbers. Floats keep their dtype.
        args: A tuple of further arguments of ``fun``. Arrays and numbers in it are traced.
        kwargs: A dict of keyword arguments of ``fun``, which are treated likewise.
        tol: Succeed when ``max|F| <= tol``. By default the solver instead asks that ``x`` be
            accurate, to about 1e-9 in float64 and 1e-5 in float32, in any units.
        max_evals: The most evaluations of ``fun`` to spend.
        initial_step: The first ``t``, which also makes the spectral search go first. By default
            its first trial moves ``x`` by 1%, or by 0.01.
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
    return call_solver(_solve, fun, x0, args, initial_step, bool(has_aux), run)


def _solve(
    fun: Callable, x0: Tree, args: tuple, initial_step: Any, has_aux: bool, run: RunOptions
) -> Solution:
    limits = run.tol, run.max_evals, initial_step
    x0, packing, evaluate, aux = trace_field(fun, x0, args, has_aux, limits, "residual", _CURE)
    dtype, run = tree.scalar_dtype(x0), run.packed(packing)
    first = None if initial_step is None else jnp.asarray(initial_step).astype(dtype)
    smooth = _for_newton(evaluate, x0)
    search = RootSearch(x0, aux, run.tolerance(dtype), first, rescales=smooth is None)
    if smooth is None:
        solution, _ = run.run(search, evaluate)
    else:
        hybrid = Hybrid(search, smooth)
        solution, _ = run.run(hybrid, hybrid.evaluate)
    condition = RootCondition(evaluate, run.linear_solver())
    return run.unpacked(with_derivatives(solution, condition, x0))


def _for_newton(evaluate: Traced, x0: Tree) -> dense.Equations | None:
    """``evaluate`` in forward mode, unless the Jacobian is too large or JAX cannot take it."""
    if not 0 < real_count(x0) <= MOST or sharding.sharded_axes(x0):
        return None
    return with_forward_mode(evaluate) if is_differentiable(evaluate, x0) else None
