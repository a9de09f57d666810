"""What is measured on each problem. Each pass returns one record."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbb
from benchmarks import harness, peers
from benchmarks.cutest import problems, store

TOL = 1e-5
MAX_EVALS = 10_000
MAX_OPERATIONS = 4000
MAX_SECONDS_PER_EVALUATION = 2e-3


def survey(name):
    """The problem's size, or why it is left out."""
    try:
        problem = problems.load(name)
    except problems.LeftOut as reason:
        return {"left_out": str(reason)}
    lowered = jax.jit(jax.value_and_grad(problem.objective)).lower(problem.x0)
    if (operations := lowered.as_text().count("\n")) > MAX_OPERATIONS:
        return {"left_out": f"slow to compile: {operations:,} operations"}
    evaluate = lowered.compile()
    seconds, _ = harness.race({name: lambda: evaluate(problem.x0)}, rounds=20, seconds=0.2)[name]
    if seconds > MAX_SECONDS_PER_EVALUATION:
        return {"left_out": f"slow to evaluate: {seconds * 1e3:.0f} ms"}
    return {"n": problem.x0.size, "bounded": problem.bounds is not None}


def _prepare_jaxbb(problem):
    def solve(x0, bounds):
        sol = jaxbb.minimize(problem.objective, x0, bounds=bounds, tol=TOL, max_evals=MAX_EVALS)
        return sol.x, sol.num_evals, sol.status

    return harness.compiled(solve, *jax.device_put((problem.x0, problem.bounds)))


def _prepare_scipy(problem):
    run = peers.scipy_lbfgsb(problem.objective, problem.x0, (), TOL, problem.bounds)

    def solve():
        result = run()
        return result.x, result.nfev

    return solve


def _prepare_optax(problem):
    def solve(x0):
        return peers.optax_lbfgs_state(problem.objective, x0, (), TOL, MAX_EVALS)

    return harness.compiled(solve, jnp.asarray(problem.x0))


SOLVERS = {"jaxbb": _prepare_jaxbb, "scipy": _prepare_scipy, "optax": _prepare_optax}


def attempt(solver, name):
    """Whether the solver's answer passes the test, which is computed again here."""
    problem = problems.load(name)
    if solver == "optax" and problem.bounds is not None:
        return {"solved": False}
    x, evals, *status = SOLVERS[solver](problem)()
    value, grad = jax.device_get(jax.jit(jax.value_and_grad(problem.objective))(x))
    x, (lower, upper) = np.asarray(x), problem.bounds or (-np.inf, np.inf)
    optimality = float(np.abs(np.clip(grad, x - upper, x - lower)).max())
    valid = np.isfinite(value) and np.all((lower <= x) & (x <= upper) & np.isfinite(x))
    return {
        "solved": bool(valid and optimality <= TOL and evals <= MAX_EVALS),
        "evals": int(evals),
        "value": float(value),
        "optimality": optimality,
        "status": jaxbb.Status(int(status[0])).name if status else None,
    }


def timing(name):
    """The warm seconds of each solver that solved the problem, taken side by side."""
    problem = problems.load(name)
    runs = {s: prepare(problem) for s, prepare in SOLVERS.items() if store.read(s)[name]["solved"]}
    return {solver: seconds for solver, (seconds, _) in harness.race(runs, seconds=0.1).items()}
