"""States of format 1: their classes' old names for `pickle`, and their layout in today's terms."""

import collections
import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbb import _solution, _stored
from jaxbb._compat.nodes import children, fields
from jaxbb._methods.solve import SolveState
from jaxbb.directions import _bfgs
from jaxbb.directions._lbfgs import LbfgsState, from_pairs
from jaxbb.rules._adaptive import BbqState

DescentState = collections.namedtuple(
    "DescentState", "machine value aux optimality best progress accuracy status num_evals"
)
AccuracyState = collections.namedtuple(
    "AccuracyState", "reach streak floor tried_zero trying_zero radius pending num_pending"
)
Progress = collections.namedtuple("Progress", "value optimality num_evals idle blocked")

# By module. A name alone is that of today's class too, and the three above are found first.
_OLD_NAMES = {
    "_core.machine.turn": "MachineState:StoredStepper",
    "_core.minima.accuracy": "AccuracyState",
    "_core.minima.best": "Best Progress",
    "_core.minima.descent": "DescentState",
    "_core.solution": "History Point Solution Status",
    "_solvers.minimizer": "MinimizerState",
    "_transforms.guard": "GuardState",
    "_transforms.pacing": "PaceState",
    "_transforms.sgd": "SgdBBState",
    "_transforms.svrg": "BatchCurvature SvrgBBState",
    "_transforms.turn": "BBState",
    "rules._adaptive": "AbbbonState BbqState",
    "rules._cauchy": "PreviousPoint",
    "rules._deflected": "DeflectedState:StoredPairs",
    "rules._delayed": "CyclicState",
    "rules._lmsd": "LmsdState",
    "rules._multistep": "DaiFletcherState MbbState",
    "safeguards._backtracking": "ZhangHagerState",
    "safeguards._bracketing": "Bracket",
}


def install_old_names() -> None:
    """Call this last: a module that is not yet imported would be hidden by an empty one."""
    classes = vars(_solution) | vars(_stored) | globals()
    for path, entries in _OLD_NAMES.items():
        name = "jaxbb"
        for part in path.split("."):
            name += f".{part}"
            module = sys.modules.setdefault(name, types.ModuleType(name))
            if module.__spec__ is None:
                module.__path__ = []
        for old, _, new in (entry.partition(":") for entry in entries.split()):
            setattr(module, old, classes[new or old])


def is_old(state: Any) -> bool:
    """Whether this is the state of a `Minimizer` as `pickle` loads one of format 1."""
    return isinstance(state.solve, DescentState)


def upgrade(stored: Any, fresh: Any) -> Any:
    """``stored``, laid out as ``fresh`` if it is an old state of a `Minimizer`."""
    if not isinstance(getattr(fresh, "solve", None), SolveState):
        return stored
    found = children(stored) or {}
    old = found.get("descent", found.get("solve"))
    if "machine" not in (children(old) or {}):
        return stored
    # What format 1 did not store, such as the checksum of the data, is that of the fresh state.
    solve = _solve(fields(old), fresh.solve)
    return fresh._asdict() | {"solve": solve, "history": found.get("history")}


def _solve(old: dict[str, Any], fresh: SolveState) -> dict[str, Any]:
    stepper = fields(old["machine"])
    stepper["value"] = stepper.pop("level")
    stepper |= _direction(stepper, fresh.method.stepper)
    method = {name: old.get(name) for name in ("value", "aux", "optimality")}
    progress = fields(old["progress"])
    progress["began"] = 0 * progress["idle"]
    # It ran in the user's units.
    units = jax.tree.map(jnp.ones_like, fresh.method.units)
    test = old.get("accuracy") if children(old.get("accuracy")) else None
    method |= {"stepper": stepper, "progress": progress, "units": units, "test": test}
    method |= {"usual_step": stepper["step"], "nudging": jnp.zeros_like(fresh.method.nudging)}
    return {name: old[name] for name in ("best", "status", "num_evals")} | {
        "method": fresh.method._asdict() | method,
        "num_steps": _moves(stepper["count"]),
    }


def _direction(old: dict[str, Any], fresh: Any) -> dict[str, Any]:
    """The fields of a stepper that change where ``fresh`` has another direction, or more pairs."""
    rule = children(old.get("rule")) or {}
    if "pairs" in rule:
        return {"rule": None, "memory": _pairs(rule, fresh)}
    if fresh.memory is None or set(rule) != set(BbqState._fields):
        return {}
    # The default took plain steps here. The next trial is still that step.
    wide = jax.tree.map(lambda v: v.astype("float32") if v.itemsize < 4 else v, old["gradient"])
    return {"rule": None, "memory": fresh.memory, "direction": wide}


def _pairs(old: dict[str, Any], fresh: Any) -> Any:
    if not isinstance(fresh.memory, LbfgsState | _bfgs.BfgsState):
        return fresh.memory

    def like_x(node: Any, like: Any = fresh.x) -> Any:
        if (wanted := children(like)) is None:
            return node
        parts = [like_x(fields(node).get(name), child) for name, child in wanted.items()]
        return jax.tree.unflatten(jax.tree.structure(like, lambda each: each is not like), parts)

    entries = [fields(fields(old["pairs"])[str(age)]) for age in range(len(old["pairs"]))]
    pairs = [(like_x(pair["0"]), like_x(pair["1"])) for pair in entries]
    convert: Callable = _bfgs.from_pairs
    if isinstance(fresh.memory, LbfgsState):
        convert = functools.partial(from_pairs, memory=fresh.memory.capacity)
    for _ in old["scale"].shape:
        convert = jax.vmap(convert)
    sums = like_x(old["s_squares"]), like_x(old["y_squares"])
    return convert((pairs, *sums, old["scale"], old["short"]))


def answer(old: Any) -> tuple[SolveState, _solution.Point]:
    """As much of an old state as its result needs, and its best point."""
    stepper = old.machine
    current = _solution.Point(stepper.x, old.value, stepper.gradient, old.aux, old.optimality)
    solve = SolveState(None, old.best, old.status, _moves(stepper.count), old.num_evals)
    return solve, old.best.point(current)


def _moves(points: Any) -> Any:
    return points - (points > 0).astype("int32")
