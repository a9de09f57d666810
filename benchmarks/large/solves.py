"""Whole solves beside four L-BFGS codes. Each part returns its headline figures."""

import functools

import jax
import numpy as np

import jaxbb
from benchmarks import fresh, harness, peers
from benchmarks.large import problems

SOLVERS = {"jaxbb": peers.jaxbb_default, **peers.JAX_PEERS}


def gradients(makers=(*problems.COSTLY, *problems.SMALL)):
    rows, ratios = [], {}
    for make in makers:
        name, fun, x0, args, tol = make()
        ours = jaxbb.minimize(fun, x0, args, tol=tol)
        theirs = peers.scipy_lbfgsb(fun, x0, args, tol)()
        assert ours.success and abs(theirs.jac).max() <= tol
        ratios[make] = int(ours.num_evals) / theirs.nfev
        rows.append(
            [name, x0.size, ours.method, ours.num_evals, theirs.nfev, f"{ratios[make]:.2f}"]
        )
    harness.table(["Gradients", "n", "Default", "jaxbb", "L-BFGS-B", "Ratio"], rows)
    mean = harness.geometric_mean(ratios[make] for make in makers if make not in problems.SMALL)
    return {"1e4 to 1e5 unknowns, hard: gradients against L-BFGS-B": mean}


def costly(makers=problems.COSTLY):
    return {"1e4 to 1e5 unknowns, hard: speed against the fastest peer": _race(makers)}


def cheap(makers=problems.CHEAP):
    return {"1e5 to 1e6 unknowns, cheap: speed against the fastest peer": _race(makers)}


def small():
    return {"100 to 300 unknowns: speed against the fastest peer": _race(problems.SMALL)}


def untold():
    """jaxbb has no ``tol``. Each peer gets the loosest at which its answer is as accurate."""

    def row(problem):
        name, fun, x0, args, _ = problem
        runs = {"jaxbb": harness.compiled(lambda x, a: jaxbb.minimize(fun, x, a).x, x0, args)}
        answer = jaxbb.minimize(fun, runs["jaxbb"](), args, tol=0.0, max_evals=2000).x
        # The default promises 1e-9, and no peer is asked for more.
        wanted = max(abs(runs["jaxbb"]() - answer).max(), 1e-9 * abs(answer).max())
        for peer, solve in peers.JAX_PEERS.items():
            run = jax.jit(functools.partial(solve, fun))
            for tol in 10.0 ** -np.arange(6, 15):
                runs[peer] = functools.partial(run, x0, args, tol)
                seconds, x = harness.timed(runs[peer])
                if abs(x - answer).max() <= wanted or (tol < 1e-6 and seconds > 1):
                    break
            if not abs(x - answer).max() <= wanted:
                del runs[peer]
        times = {name: t for name, (t, _) in harness.race(runs, seconds=0.5).items()}
        cells = [harness.milliseconds(times[n]) if n in times else "short of it" for n in SOLVERS]
        return [name, x0.size, *cells, f"{_lead(times):.1f}x" if len(times) > 1 else ""]

    developed = (
        problems.rosenbrock(),
        problems.correlated_logistic(1000, 200, seed=3),
        problems.minimal_surface(40, seed=3),
        problems.rough_diffusion(50, seed=3),
        problems.double_well_chain(5000),
    )
    for title, chosen in {"development": developed, "fresh": fresh.middling()}.items():
        harness.table([f"Without tol, {title}, ms", "n", *SOLVERS, "Lead"], map(row, chosen))


def compile_times():
    def from_cold(solve, problem):
        jax.clear_caches()
        return _build(solve, problem)

    sets = {
        "plain steps": (problems.denoising(), problems.double_well_chain()),
        "large, lbfgs": (problems.sparse_logistic(), problems.minimal_surface()),
        "small": (problems.dense_logistic(), problems.rosenbrock(), problems.rosenbrock(10)),
    }
    rows, leads = [], {}
    for title, chosen in sets.items():
        runs = [{n: functools.partial(from_cold, s, p) for n, s in SOLVERS.items()} for p in chosen]
        results = [harness.race(each, rounds=2, seconds=10) for each in runs]
        means = {name: harness.geometric_mean(r[name][0] for r in results) for name in SOLVERS}
        leads[f"Compiling, {title}: speed against the fastest peer"] = _lead(means)
        rows.append([title, *(f"{t:.2f}" for t in means.values()), f"{_lead(means):.2f}x"])
    harness.table(["Trace and compile, s", *SOLVERS, "Lead"], rows)
    return leads


def _build(solve, problem):
    _, fun, x0, args, tol = problem
    return harness.compiled(lambda x0, args: solve(fun, x0, args, tol), x0, args)


def _lead(times):
    return min(times[name] for name in peers.JAX_PEERS if name in times) / times["jaxbb"]


def _race(makers):
    """Print the times of the answers that pass the test, and return the mean lead."""
    leads = []

    def row(problem):
        runs = {name: _build(solve, problem) for name, solve in SOLVERS.items()}
        times = {
            name: seconds
            for name, (seconds, x) in harness.race(runs, seconds=0.7).items()
            if peers.optimality(problem.fun, x, problem.args) <= problem.tol
        }
        leads.append(_lead(times))
        cells = [harness.milliseconds(times[n]) if n in times else "failed" for n in SOLVERS]
        return [problem.name, problem.x0.size, *cells, f"{leads[-1]:.1f}x"]

    harness.table(["Time, ms", "n", *SOLVERS, "Lead"], (row(make()) for make in makers))
    print(f"Geometric mean: {harness.geometric_mean(leads):.1f}x\n")
    return harness.geometric_mean(leads)
