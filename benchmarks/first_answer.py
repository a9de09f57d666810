"""The time from a call to its first answer, in float32 with defaults, beside optimistix.

python -m benchmarks.first_answer [peers] [leaves]
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import jaxbb
from benchmarks import harness

TOLERANCES = {"rtol": 1e-5, "atol": 1e-5}
T = np.linspace(0, 1, 20, dtype="float32")
ROUNDS = 2


def energy(x, target):
    return jnp.sum(jnp.exp(x) - target * x) + jnp.sum(jnp.diff(x) ** 2)


def network(layers, target):
    h = np.outer(T, np.ones(8, "float32"))
    for weights, bias in layers:
        h = jnp.tanh(h @ weights + bias)
    return jnp.mean((h - target / 4) ** 2)


def decay(p, target):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - target * np.exp(-3 * T)


def equations(x, target):
    return jnp.exp(x) + jnp.roll(x, 1) / 3 - target


def contraction(x, target):
    return jnp.cos(jnp.roll(x, 1)) / target


def ones(count):
    return np.ones(count, "float32")


LAYERS = [(np.eye(8, dtype="float32"), ones(8) / 10)] * 10
# The solver's name in both libraries, optimistix's method, the function and the start.
TASKS = {
    "6 unknowns": ("minimize", optx.BFGS, energy, ones(6)),
    "1,000 unknowns": ("minimize", optx.LBFGS, energy, ones(1000)),
    "20 leaves": ("minimize", optx.LBFGS, network, LAYERS),
    "`vmap`": ("minimize", optx.BFGS, energy, ones(6)),
    "`grad`": ("minimize", optx.BFGS, energy, ones(6)),
    "a fit": ("least_squares", optx.LevenbergMarquardt, decay, ones(3)),
    "a root": ("root_find", optx.Newton, equations, ones(6)),
    "a fixed point": ("fixed_point", optx.FixedPointIteration, contraction, ones(6)),
}


def first_answer(solve, task=""):
    """The least of a few cold calls of ``solve(target)``."""
    function, target = solve, np.float32(2)
    if task == "`vmap`":
        function, target = jax.vmap(solve), np.linspace(2, 3, 100, dtype="float32")
    if task == "`grad`":
        function = jax.grad(lambda t: solve(t).sum())

    def cold():
        jax.clear_caches()
        return harness.timed(lambda: jax.jit(lambda t: function(t))(target))[0]

    return min(cold() for _ in range(ROUNDS))


def ours(name, fun, x0, target, **options):
    return getattr(jaxbb, name.replace("root_find", "find_root"))(fun, x0, (target,), **options).x


def theirs(name, method, fun, x0, target):
    solve = getattr(optx, name.replace("minimize", "minimise"))
    return solve(fun, method(**TOLERANCES), x0, target, throw=False).value


def peers():
    times = {
        task: (
            first_answer(functools.partial(ours, name, fun, x0), task),
            first_answer(functools.partial(theirs, name, method, fun, x0), task),
        )
        for task, (name, method, fun, x0) in TASKS.items()
    }
    rows = [(task, f"{a:.2f}", f"{b:.2f}", f"{a / b:.1f}x") for task, (a, b) in times.items()]
    mean = harness.geometric_mean(a / b for a, b in times.values())
    harness.table(
        ["Task", "jaxbb, s", "optimistix, s", "Ratio"], [*rows, ("mean", "", "", f"{mean:.1f}x")]
    )
    limit = jaxbb.Constraint(lambda x, target: x @ x, upper=1)
    limited = first_answer(functools.partial(ours, "minimize", energy, ones(6), constraints=limit))
    print(f"With a constraint: {limited / times['6 unknowns'][0]:.1f}x our time without.\n")


def leaves(count=200, size=50, evaluations=300):
    """Compile time and time per iteration, each less that of a loop that only evaluates."""
    weights = np.geomspace(1, 1e4, count * size, dtype="float32")

    def loss(x):
        flat = jnp.concatenate(jax.tree.leaves(x))
        return jnp.sum(weights * (jnp.sqrt(1 + (flat - 2) ** 2))) + jnp.sum(jnp.diff(flat) ** 2)

    def descend(x):
        def step(_, x):
            return jax.tree.map(lambda v, g: v - 1e-5 * g, x, jax.grad(loss)(x))

        return jax.lax.fori_loop(0, evaluations, step, x)

    def measure(x0):
        runs = {"loop": descend, "solve": lambda x: jaxbb.minimize(loss, x, max_evals=evaluations)}
        made = {
            k: harness.timed(functools.partial(harness.compiled, f, x0)) for k, f in runs.items()
        }
        raced = harness.race({name: run for name, (_, run) in made.items()}, rounds=20)
        each = raced["solve"][0] / int(raced["solve"][1].num_evals), raced["loop"][0] / evaluations
        return made["solve"][0], made["loop"][0], *(1e6 * seconds for seconds in each)

    starts = {"one vector": [jnp.ones(count * size)], f"{count} leaves": [jnp.ones(size)] * count}
    header = ["Variables", "Compile, s", "of a plain loop", "Iteration, µs", "of a plain loop"]
    harness.table(header, ((k, *(f"{v:.2f}" for v in measure(x0))) for k, x0 in starts.items()))


if __name__ == "__main__":
    harness.run_parts("The first answer", {"peers": peers, "leaves": leaves}, x64=False)
