import argparse
import functools
import subprocess
import sys

import jax
from tqdm import tqdm

from benchmarks import harness
from benchmarks.cutest import passes, problems, report, store

PASSES = {
    "survey": passes.survey,
    **{solver: functools.partial(passes.attempt, solver) for solver in passes.SOLVERS},
    "float32": functools.partial(passes.attempt, "jaxbb"),
    "timing": passes.timing,
}


def run_pass(name, letters):
    if name == "survey":
        wanted = problems.names()
    else:
        wanted = [key for key, record in store.read("survey").items() if "left_out" not in record]
    finished = store.read(name)
    waiting = [p for p in wanted if p not in finished and letters[0] <= p[0] <= letters[-1]]
    for problem in tqdm(waiting, desc=name, disable=None):
        store.append(name, problem, PASSES[name](problem))
        jax.clear_caches()


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__package__)
    parser.add_argument("--only", choices=[*PASSES, "report"], help="run this pass alone")
    parser.add_argument("--letters", default="0-Z", help="first letters to run, such as 0-K")
    options = parser.parse_args()
    if options.only is None:
        # A process each, since the problems fix their precision when they are imported.
        for name in [*PASSES, "report"]:
            command = ["-m", "benchmarks.cutest", "--only", name, "--letters", options.letters]
            subprocess.run([sys.executable, *command], check=True)
    elif options.only == "report":
        harness.start("CUTEst")
        report.write()
    else:
        jax.config.update("jax_enable_x64", options.only != "float32")
        jax.config.update("jax_compilation_cache_dir", str(store.FOLDER / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        run_pass(options.only, options.letters)


main()
