"""Timing and reporting, shared by all the benchmarks."""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

RESULTS = Path(__file__).parent / "results"


def start(title: str, *, x64: bool = True) -> None:
    """Set the precision, and say what this run is measured on."""
    jax.config.update("jax_enable_x64", x64)
    device = jax.devices()[0]
    print(f"# {title}\n")
    print(
        f"Device: {device.device_kind} ({device.platform}); host: {platform.machine()}, "
        f"{os.cpu_count()} cores; JAX {jax.__version__}; float{64 if x64 else 32}.\n",
        flush=True,
    )


def run_parts(title: str, parts: Mapping[str, Callable[[], Any]], x64: bool = True) -> None:
    """Run the parts that the command line names, or all of them."""
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(parts)}.")
    start(title, x64=x64)
    for name in sys.argv[1:] or parts:
        parts[name]()


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def race(
    runs: Mapping[str, Callable[[], Any]], *, rounds: int = 5, seconds: float = 2.0
) -> dict[str, tuple[float, Any]]:
    """The least time and the result of each run. Compile them first, as with `compiled`.

    The runs take turns, so that a noisy spell slows them all. Each is repeated ``rounds`` times, or
    until it has used ``seconds``.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for _ in range(rounds):
        for name, run in runs.items():
            if sum(times[name]) < seconds:
                elapsed, results[name] = timed(run)
                times[name].append(elapsed)
    return {name: (min(times[name]), results[name]) for name in runs}


def compiled(function: Callable, *arguments: Any) -> Callable[[], Any]:
    """``function(*arguments)``, compiled now and ready to be timed."""
    executable = jax.jit(function).lower(*arguments).compile()
    return lambda: executable(*arguments)


def geometric_mean(values: Iterable[float]) -> float:
    return statistics.geometric_mean(values)


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.3g}" if seconds < 0.1 else f"{seconds * 1e3:.0f}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
