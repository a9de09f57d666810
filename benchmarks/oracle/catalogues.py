"""The named problems of the other benchmarks. Each family yields as those of `drawn` do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxbb
from benchmarks.accuracy import likelihoods, nist
from benchmarks.constraints import catalogue
from benchmarks.cutest import problems as cutest_problems
from benchmarks.equations.fixed_point_problems import MAPS
from benchmarks.equations.roots_problems import PROBLEMS
from benchmarks.large import problems as large_problems
from benchmarks.oracle.drawn import compiled, is_lowest, is_near
from benchmarks.terms import problems as term_problems

UNITS = 3  # draws of random units, after the given ones
FLOAT64_ONLY = ("cutest", "hock_schittkowski")


def in_units(rng, count):
    return enumerate([np.ones(count), *10 ** rng.uniform(-9, 9, (UNITS, count))])


def regressions(solver, part, rng, dtype):
    with jax.enable_x64(True):
        problems = list(nist.regressions())
    for problem in problems:
        if (fun := getattr(problem, part)) is None:
            continue
        solve = compiled(solver, lambda x, units, fun=fun: fun(x * units).astype(dtype), dtype)
        for number, start in enumerate(problem.starts, 1):
            for draw, units in in_units(rng, len(start)):
                sol = solve(start / units, units)
                value = sol.value * (2 if part == "residuals" else 1)
                right = problem.is_right(sol.x * units, value, dtype.name)
                yield f"{problem.name} {number} {draw}", sol, right


def raw_likelihoods(rng, dtype):
    @functools.cache
    def solver(fun):
        return compiled(jaxbb.minimize, lambda x, units, *data: fun(x * units, *data), dtype)

    for problem in likelihoods.likelihoods():
        with jax.enable_x64(True):
            answer, minimum = likelihoods.reference(problem)
        for draw, units in in_units(rng, problem.unknowns):
            sol = solver(problem.fun)(0 * units, units, problem.features, problem.y)
            right = is_near(sol.x * units, answer, dtype) or is_lowest(sol.value, minimum, dtype)
            yield f"{problem.name} {draw}", sol, right


def large(rng, dtype):
    for make in *large_problems.SMALL, *large_problems.CHEAP, *large_problems.COSTLY:
        problem = make()
        yield make.__name__, jaxbb.minimize(problem.fun, problem.x0, problem.args), None


def terms(rng, dtype):
    for name, problem in {
        "obstacle": term_problems.obstacle(64),
        "deblurring": term_problems.deblurring(64),
    }.items():
        yield (
            name,
            jaxbb.minimize(problem.fun, problem.x0, problem.args, bounds=problem.bounds),
            None,
        )


def roots(rng, dtype):
    for n in 16, 400:
        for name, make in PROBLEMS.items():
            fun, x0 = make(jnp, n)
            yield f"{name} {n}", jaxbb.find_root(fun, x0.astype(dtype)), None


def fixed_points(rng, dtype):
    for name, make in MAPS.items():
        fun, x0 = make(jnp, 0)
        yield name, jaxbb.fixed_point(fun, x0.astype(dtype)), None


def cutest(rng, dtype):
    """From L to Z."""
    for name in (name for name in cutest_problems.names() if name >= "L"):
        try:
            problem = cutest_problems.load(name)
        except cutest_problems.LeftOut:
            continue
        yield name, jaxbb.minimize(problem.objective, problem.x0, bounds=problem.bounds), None
        jax.clear_caches()


def hock_schittkowski(rng, dtype):
    for name in catalogue.modules():
        problem = catalogue.load(name)
        rows = jaxbb.Constraint(problem.constraints, 0, problem.upper)
        sol = jaxbb.minimize(problem.objective, problem.x0, bounds=problem.bounds, constraints=rows)
        evaluated = jax.jit(catalogue.oracle(problem))(sol.x)
        yield name, sol, catalogue.is_solved(problem, np.asarray(sol.x), evaluated)
        jax.clear_caches()


FAMILIES = {
    "nist_by_minimize": functools.partial(regressions, jaxbb.minimize, "sum_of_squares"),
    "nist_by_least_squares": functools.partial(regressions, jaxbb.least_squares, "residuals"),
    "likelihoods": raw_likelihoods,
} | {f.__name__: f for f in (roots, fixed_points, terms, large, hock_schittkowski, cutest)}
