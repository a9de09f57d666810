"""Write the checkpoint that test_minimizer.py resumes: ``python -m tests.solvers.make_checkpoint``.

Users store these states, so a change that calls for a new file breaks their checkpoints too.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxbb

PATH = Path(__file__).with_name("checkpoint.json")
START = np.zeros(3, "float32")
TARGET = np.float32([1, 2, 30])
STEPS = 5

solver = jaxbb.Minimizer(lambda x, target: jnp.sum(jnp.exp(x) - target * x))


def named_leaves(state):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def main():
    state = solver.init(START, TARGET)
    for _ in range(STEPS):
        state = solver.step(state, TARGET)
    lines = [
        f"{json.dumps(name)}: {json.dumps([leaf.dtype.name, leaf.tolist()])}"
        for name, leaf in named_leaves(state).items()
    ]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
