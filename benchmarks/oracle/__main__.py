"""Answers, statuses and evaluations with defaults, beside those that commit 3f87293 gave.

    python -m benchmarks.oracle [--record] [--seed N] [family ...]

``--record`` writes the missing files of ``3f87293/``, and must run on that commit's package. The
records are of seed 0; another seed draws fresh problems, and compares nothing.
"""

import argparse
import csv
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxbb
from benchmarks import harness
from benchmarks.oracle import catalogues, drawn

FOLDER = Path(__file__).with_name("3f87293")
FAMILIES = drawn.FAMILIES | catalogues.FAMILIES
COLUMNS = ["case", "status", "evaluations", "right", "value", "x"]


def solve(family, dtype, seed):
    """A row for each case. ``right`` is empty where the family knows no answer."""
    with jax.enable_x64(dtype == "float64"):
        for case, sol, right in FAMILIES[family](np.random.default_rng(seed), np.dtype(dtype)):
            first = " ".join(f"{v:.7g}" for v in np.ravel(sol.x)[:3])
            outcome = jaxbb.Status(int(sol.status)).name, int(sol.num_evals)
            row = case, *outcome, "" if right is None else int(right), f"{sol.value:.9g}", first
            yield dict(zip(COLUMNS, map(str, row), strict=True))
    jax.clear_caches()


def counts(rows):
    """Successes, right answers, false successes, and right answers that failed."""
    success = np.array([row["status"] == "CONVERGED" for row in rows])
    right, wrong = (np.array([row["right"] == flag for row in rows]) for flag in "10")
    return [each.sum() for each in (success, right, success & wrong, right & ~success)]


def compare(family, dtype, options):
    path = FOLDER / f"{family}-{dtype}.csv"
    if options.record and not path.exists():
        rows = list(solve(family, dtype, 0))
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
    old = list(csv.DictReader(path.read_text().splitlines())) if options.seed == 0 else None
    new = old if options.record else list(solve(family, dtype, options.seed))
    if old is None:
        return family, dtype, len(new), *counts(new), ""
    pairs = list(zip(new, old, strict=True))
    ratio = harness.geometric_mean(int(a["evaluations"]) / int(b["evaluations"]) for a, b in pairs)
    both = [f"{a} ({b})" for a, b in zip(counts(new), counts(old), strict=True)]
    return family, dtype, len(new), *both, f"{ratio:.2f}x"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=", ".join(FAMILIES))
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Explicitly requested dtype")  # sif2jax's data, in float32
    harness.start("This code, and in brackets commit 3f87293")
    header = ["Family", "dtype", "Runs", "Successes", "Right", "False successes"]
    rows = (
        compare(family, dtype, options)
        for family in options.families or FAMILIES
        for dtype in ("float64", "float32")
        if dtype == "float64" or family not in catalogues.FLOAT64_ONLY
    )
    harness.table([*header, "Right, but failed", "Evaluations"], rows)


if __name__ == "__main__":
    main()
