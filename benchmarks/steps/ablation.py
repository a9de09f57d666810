"""Each default, beside itself with a fixed scale or a line search in place of its BB step."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxbb
from benchmarks import harness
from benchmarks.batches import families
from benchmarks.equations.fixed_point_problems import MAPS
from benchmarks.equations.roots_problems import PROBLEMS
from benchmarks.fits import curves
from benchmarks.large import problems
from jaxbb._methods.fixed_point import iteration
from jaxbb._methods.least_squares import method as fit_method
from jaxbb._methods.roots import dfsane
from jaxbb.directions import _bfgs

MAX_EVALS = 3000


def minima(makers, **options):
    for make in makers:
        _, fun, x0, args, tol = make()
        yield jaxbb.minimize(fun, x0, args, tol=tol, max_evals=MAX_EVALS, **options)


def plain(**options):
    sizes = {
        problems.double_well_chain: 2000,
        problems.robust_trend: 2000,
        problems.separable_exponential: 2000,
        problems.intensity_field: 12,
    }
    makers = [functools.partial(*entry) for entry in sizes.items()]
    return minima(makers, direction="gradient", **options)


def limited_memory(**options):
    makers = (
        functools.partial(problems.deblurring, 64, seed=2),
        functools.partial(problems.sparse_logistic, 1000, 2000, seed=2),
        functools.partial(problems.minimal_surface, 30, seed=2),
        functools.partial(problems.softmax_regression, 200, 100, 5, seed=2),
    )
    return minima(makers, direction=jaxbb.directions.lbfgs(6), **options)


def dense():
    for make in families.logistic_fits, families.regularisation_path, families.curve_fits:
        made = make(32)

        def solve(*own, made=made):
            options = {"tol": made.tol, "bounds": made.bounds, "max_evals": MAX_EVALS}
            return jaxbb.minimize(made.fun, made.x0, (*own, *made.shared), **options)

        yield jax.vmap(solve)(*made.own)


def linear(rule="abbmin"):
    b = np.random.default_rng(0).normal(size=200)

    def solve(a):
        return jaxbb.solve_linear(lambda v: a * v, b, max_evals=MAX_EVALS, rule=rule)

    yield jax.vmap(solve)(np.geomspace(1, [10, 30, 100, 200], 200).T)


def roots():
    for name in "strictly_convex_2", "broyden_tridiagonal", "chandrasekhar", "bratu_2d":
        yield jaxbb.find_root(*PROBLEMS[name](jnp, 400), tol=1e-7, max_evals=MAX_EVALS)


def fits():
    for curve in curves.FAMILIES.values():

        def solve(y, curve=curve):
            start = np.array(curve.start, float)
            return jaxbb.least_squares(lambda p: curve.model(jnp, p, curve.t) - y, start)

        yield jax.vmap(solve)(curve.draw(32))


def fixed_points():
    for make in MAPS.values():
        yield jaxbb.fixed_point(*make(jnp, 1), max_evals=MAX_EVALS)


def _gauss_newton(*given, judge=fit_method.judge):
    accept, correction, control = judge(*given)
    one = jnp.ones_like(control.length)
    return accept, correction, control._replace(damping=0 * one, stretch=one, length=one)


def _no_leap(search, f, secant, leap=iteration._leap):
    return leap(search, f, secant._replace(step=jnp.ones_like(secant.step)))


def _last_step(step, yy, fall, accelerates):
    return step


# The solves; what stands in for the BB step; and the options or the patch that put it there.
ABLATIONS = {
    "plain steps": (
        plain,
        "a backtracking search",
        {"rule": lambda pair: 2 * pair.step, "safeguard": "armijo"},
    ),
    "lbfgs": (limited_memory, "the first step's length", {"rule": "constant"}),
    "bfgs": (dense, "no scaling after the first", (_bfgs, "_MOST_SCALING", 1.0)),
    "solve_linear": (linear, "the exact line search", {"rule": "cauchy"}),
    "find_root": (roots, "the last step's length", (dfsane, "_spectral_step", _last_step)),
    "least_squares": (fits, "Levenberg-Marquardt alone", (fit_method, "judge", _gauss_newton)),
    "fixed_point": (fixed_points, "the plain step", (iteration, "_leap", _no_leap)),
}


def _outcomes(solves, change):
    jax.clear_caches()
    options = change if isinstance(change, dict) else {}
    with contextlib.nullcontext() if options is change else mock.patch.object(*change):
        found = [(np.ravel(sol.num_evals), np.ravel(sol.success)) for sol in solves(**options)]
    return map(np.concatenate, zip(*found, strict=True))


def ablation():
    ratios = {}

    def row(name, solves, stand_in, change):
        (ours, solved), (theirs, still) = _outcomes(solves, {}), _outcomes(solves, change)
        ratios[name] = theirs / ours
        mean = harness.geometric_mean(ratios[name])
        return name, stand_in, f"{mean:.2f}x", f"{still.sum()} ({solved.sum()}) of {len(ours)}"

    header = ["Default", "In place of BB", "Evaluations", "Solved (with BB)"]
    harness.table(header, (row(name, *entry) for name, entry in ABLATIONS.items()))
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    panel = figure.subplots()
    for name, each in reversed(ratios.items()):
        panel.semilogx(each, [name] * len(each), "o", color="C0", alpha=0.4, base=2)
    panel.axvline(1, color="grey")
    panel.set_xlabel("evaluations without the BB step, over those with it")
    figure.savefig(harness.RESULTS / "ablation.png", dpi=80)
