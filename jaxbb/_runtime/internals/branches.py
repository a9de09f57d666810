"""The branches of `lazy`: rewriting their bodies, and an iteration without them.

On a GPU or a TPU the host waits for the predicate of every conditional and every loop, which takes
longer than the passes that a branch would skip.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from jaxbb import _tree as tree
from jaxbb._runtime.internals.cost import estimate_cost
from jaxbb._runtime.internals.jaxprs import Traced
from jaxbb._runtime.internals.rewriting import Values, rewritten

# The named scope of a cond, or of a loop of at most one pass, that only saves work.
OPTIONAL = "jaxbb_optional"
# A loop's body that costs this many times the rest of an iteration is worth a wait.
_WORTH_A_BRANCH = 10


def without_branches(step: Traced) -> Traced:
    usual = estimate_cost(e for e in step.jaxpr.eqns if not is_optional(e))
    return rewritten(
        step, lambda jaxpr, inputs: _unbranched(jaxpr, inputs, _WORTH_A_BRANCH * usual)
    )


def is_optional(equation: Any) -> bool:
    named = str(equation.source_info.name_stack).endswith(OPTIONAL)
    return named and equation.primitive.name in ("cond", "while") and not equation.effects


@jax.named_scope(OPTIONAL)
def with_bodies(equation: Any, operands: list[Any], evaluate: Callable) -> list[Any]:
    """The results of an optional equation, whose bodies go through ``evaluate(jaxpr, inputs)``."""

    def call(closed: Any, *inputs: Any) -> list[Any]:
        return evaluate(closed.jaxpr, [*closed.consts, *inputs])

    params = equation.params
    if equation.primitive.name == "cond":
        branches = [functools.partial(call, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    operands, count = operands[params["cond_nconsts"] :], params["body_nconsts"]
    body = functools.partial(call, params["body_jaxpr"], *operands[:count])
    return lax.while_loop(lambda carry: carry[0], lambda carry: body(*carry), operands[count:])


def _unbranched(jaxpr: Any, inputs: Sequence[Any], affordable: float) -> list[Any]:
    def call(closed: Any, inputs: Sequence[Any]) -> list[Any]:
        return _unbranched(closed.jaxpr, [*closed.consts, *inputs], affordable)

    values = Values(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for equation in jaxpr.eqns:
        operands, params = values.read(equation.invars), equation.params
        if not is_optional(equation):
            values.run(equation)
        elif equation.primitive.name == "cond":
            skipped, done = (call(branch, operands[1:]) for branch in params["branches"])
            values.write(equation, tree.where(operands[0] != 0, done, skipped))
        elif estimate_cost(params["body_jaxpr"].eqns) <= affordable:
            operands = operands[params["cond_nconsts"] :]
            carry = operands[params["body_nconsts"] :]  # its first entry is the predicate
            values.write(
                equation, tree.where(carry[0], call(params["body_jaxpr"], operands), carry)
            )
        else:
            values.run(equation)
    return values.read(jaxpr.outvars)
