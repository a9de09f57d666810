"""`minimize`: a descent in one compiled loop."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxbb import _inputs as inputs
from jaxbb._conditions.minimum import make_stationarity
from jaxbb._derivatives.implicit import with_derivatives
from jaxbb._solution import Solution
from jaxbb._solvers.constraints import Constraint, solve_constrained
from jaxbb._solvers.models import call_solver, split_model
from jaxbb._solvers.problem import MinimizeOptions, make_options
from jaxbb._solvers.resuming import MinimizerState, ResumableRun, read_state, whole_model
from jaxbb._tree import Tree
from jaxbb.prox._resolve import check_prox, warn_of_pairs


@inputs.explains_keywords
def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple = (),
    *,
    kwargs: Mapping[str, Any] | None = None,
    direction: Any = "auto",
    rule: Any = "auto",
    safeguard: Any = "gll",
    bounds: tuple[Tree, Tree] | None = None,
    prox: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    precondition: Tree | Callable[[Tree], Tree] | None = None,
    tol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    max_evals: ArrayLike = 10_000,
    initial_step: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    history: bool = False,
    keep_state: bool = False,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
    derivative_tol: ArrayLike | None = None,
    derivative_max_evals: ArrayLike = 10_000,
) -> Solution:
    """Minimize ``fun(x, *args)`` by steps ``x - t * d`` of Barzilai-Borwein length ``t``.

    It works under `jax.jit`, `jax.vmap` and `jax.shard_map` and on sharded arrays. Its result has
    derivatives of any order by ``args``, by what ``fun`` closes over, by ``bounds`` and by the
    settings of ``prox``. Outside `jax.jit` each call uses the data as it then is, wherever ``fun``
    finds it, and new values of the same shapes compile nothing.

    Args:
        fun: The objective, written with `jax.numpy`. It returns a real scalar.
        x0: The start: any pytree of real or complex arrays or numbers. Floats keep their dtype.
            In a model, such as Equinox's or NNX's, only the arrays of floats are fitted. An
            earlier `Solution`, or the state of a `Minimizer`, stands for its best point.
        args: A tuple of further arguments of ``fun``. Arrays and numbers in it are traced.
        kwargs: A dict of keyword arguments of ``fun``, which are treated likewise.
        direction: Which way to step: a name or an object from `jaxbb.directions`, or one of your
            own. ``"auto"`` is the gradient if a rule is named, and otherwise suits the problem.
        rule: How long a step to try: a name or an object from `jaxbb.rules`, or one of your own.
        safeguard: Whether to keep a step: a name or an object from `jaxbb.safeguards`.
        bounds: ``(lower, upper)``, each ``None``, a scalar, or a pytree like ``x0`` or a prefix of
            it. ``fun`` is never evaluated outside them.
        prox: A constraint or a nonsmooth term from `jaxbb.prox`; or a pytree like ``x0``, or a
            prefix of it, with a term or ``None`` for each part.
        constraints: One `Constraint` or a sequence of them, which may join ``bounds`` or ``prox``.
            Only the answer need satisfy them. ``tol`` then bounds their violation too.
        precondition: An approximation of the *inverse* Hessian, which multiplies the gradient: a
            positive diagonal, as a pytree like ``x0``, or a symmetric positive definite linear
            function of the gradient.
        tol: Succeed when ``optimality <= tol``. By default the solver instead asks that ``x`` be
            accurate, to about 1e-9 in float64 and 1e-5 in float32, at any scale of ``fun``.
        xtol: The relative accuracy wanted of ``x``, in place of that default. It excludes ``tol``.
        max_evals: The most evaluations of value and gradient to spend.
        initial_step: The first ``t``. By default a short line search finds it.
        has_aux: ``fun`` returns ``(value, aux)``, where ``aux`` is a pytree of arrays.
        value_and_grad: ``fun`` returns its own gradient, in the form of `jax.value_and_grad`.
        history: Record the value, optimality and step of every evaluation.
        keep_state: Fill ``sol.state``. With ``sol`` as ``x0``, a solve that was cut short then goes
            on where it was, unless the data has changed. `Minimizer.step` takes the state too.
        callback: A Python function, called on the host after each accepted step with a `Solution`
            for the new point. If it returns true or raises `StopIteration`, the solve ends as
            ``STOPPED``.
        progress: Show a progress bar, under `jax.jit` too; one for a whole batch.
        lanes: Under `jax.vmap`, how many problems run side by side. By default this follows from
            the problem's size and the platform.
        derivative_tol: The relative residual to reach in the linear solve behind a derivative. By
            default 1e-5 in float32; in float64 ``tol``, kept between 1.5e-8 and 1e-5, or 1.5e-8
            without it.
        derivative_max_evals: The most Hessian-vector products to spend on that solve.

    Returns:
        A `Solution`. Nothing that shows only at run time raises: check ``success`` or ``status``.
        The derivatives of a failed solve are NaN.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbb
        >>> def loss(x, t):
        ...     return jnp.exp(x) - t * x
        >>> sol = jaxbb.minimize(loss, 0.0, args=(2.0,))
        >>> bool(sol.success), round(float(sol.x), 4)
        (True, 0.6931)
        >>> round(float(jax.grad(lambda t: jaxbb.minimize(loss, 0.0, args=(t,)).x)(2.0)), 4)
        0.5
    """
    inputs.check_function(fun)
    args = inputs.prepare_args(args, kwargs)
    options = make_options(locals())
    earlier = (
        x0.state if isinstance(x0, Solution) else x0 if isinstance(x0, MinimizerState) else None
    )
    if earlier is not None:
        x0 = x0.x if isinstance(x0, Solution) else whole_model(earlier, read_state(earlier)[1].x)
        earlier = earlier._replace(history=None, rest=None) if earlier.origin else None
    warn_of_pairs(options.prox, x0, stacklevel=4)
    check = functools.partial(check_prox, options.prox)
    solution = call_solver(_solve, fun, x0, args, options, earlier, bool(keep_state), check=check)
    if not keep_state:
        return solution
    state = solution.state._replace(rest=split_model(solution.x)[1])
    return dataclasses.replace(solution, state=state)


def _solve(
    fun: Callable,
    x0: Tree,
    args: tuple,
    options: MinimizeOptions,
    earlier: MinimizerState | None,
    keep_state: bool,
) -> Solution:
    x0 = options.place(fun, inputs.strengthen(x0), args)
    if keep_state or earlier is not None:
        checksum, options = options.checksum(fun, x0, args), options.packed_for_storing(x0)
        run = ResumableRun(
            **vars(options.run), earlier=earlier, checksum=checksum, keep_state=keep_state
        )
        options = dataclasses.replace(options, run=run)
    else:
        options = options.packed(x0)
    return options.run.unpacked(_descend(fun, options.run.packing.pack(x0), args, options))


def _descend(fun: Callable, x0: Tree, args: tuple, options: MinimizeOptions) -> Solution:
    evaluate = options.objective(fun, x0, args)
    if options.constraints:
        return solve_constrained(options.constrained(x0, evaluate, args), evaluate, options.run)
    descent = options.descent(x0, evaluate)
    solution, _ = options.run.run(descent, evaluate)
    stepper = descent.stepper
    condition = make_stationarity(evaluate, stepper.geometry, options.run.linear_solver(), x0)
    return dataclasses.replace(with_derivatives(solution, condition, x0), method=stepper.name)
