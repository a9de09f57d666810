"""What a warm call outside `jax.jit` costs, by where the objective finds its data.

python -m benchmarks.calls
"""

import dataclasses
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbb
from benchmarks import harness

TIMES = np.linspace(0, 1, 20)
SAMPLES = 3 * np.exp(-2 * TIMES)
START = np.ones(2)


def misfit(p: Any, times: Any, samples: Any) -> jax.Array:
    return jnp.mean((p[0] * jnp.exp(-p[1] * times) - samples) ** 2)


@dataclasses.dataclass
class Model:
    samples: np.ndarray

    def loss(self, p: Any) -> jax.Array:
        return misfit(p, TIMES, self.samples)


def main() -> None:
    harness.start("A warm fit of two parameters to 20 points", x64=False)
    model = Model(SAMPLES)
    jitted = jax.jit(lambda *data: jaxbb.minimize(misfit, START, data))

    def after_a_change() -> jaxbb.Solution:
        model.samples = model.samples + 1e-6
        return jaxbb.minimize(model.loss, START)

    calls = {
        "under `jax.jit`": lambda: jitted(TIMES, SAMPLES),
        "arrays in `args`": lambda: jaxbb.minimize(misfit, START, (TIMES, SAMPLES)),
        "an attribute, changed": after_a_change,
    }
    print("| Data | Median, ms |\n|---|---|")
    for name, call in calls.items():
        seconds = [harness.timed(call)[0] for _ in range(201)][1:]
        print(f"| {name} | {1e3 * statistics.median(seconds):.2f} |", flush=True)


if __name__ == "__main__":
    main()
