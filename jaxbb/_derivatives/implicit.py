"""Derivatives of a solution, from the condition that defines it and not from the iteration."""

import dataclasses

import jax
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._conditions.base import Condition, Outputs, Perturbation
from jaxbb._derivatives.failures import if_any_solved, nan_unless, replace_failed
from jaxbb._runtime.forward_mode import carries_change
from jaxbb._solution import Solution, Status, has_status
from jaxbb._tree import Tree


def with_derivatives(solution: Solution, condition: Condition, x0: Tree) -> Solution:
    """``solution``, differentiable by all that ``condition`` holds.

    A solution does not depend on ``x0``, but the point where a solve failed does.
    """
    leaves, structure = jax.tree.flatten((condition, x0))

    @jax.custom_jvp
    def attach(outputs: Outputs, status: Array, leaves: list[Array]) -> Outputs:
        return outputs

    def attach_jvp(primals: tuple, tangents: tuple) -> tuple[Outputs, Outputs]:
        _, status, leaves = primals
        # Through `attach` again, so that this rule has derivatives of its own.
        outputs = attach(*primals)
        moving = {i: t for i, t in enumerate(tangents[2]) if carries_change(t)}

        def rebuild(base: list[Array], changed: list[Array]) -> Condition:
            replaced = dict(zip(moving, changed, strict=False))
            merged = [replaced.get(i, leaf) for i, leaf in enumerate(base)]
            return jax.tree.unflatten(structure, merged)[0]

        x, fixed = lax.stop_gradient((outputs.x, leaves))
        stalled = has_status(status, Status.PRECISION_LIMIT)
        solved = has_status(status, Status.CONVERGED) | stalled & rebuild(fixed, []).nearly_holds(x)
        x, leaves = replace_failed(solved, (tree.where(solved, outputs.x, x), leaves))
        change = Perturbation(
            lambda changed: rebuild(leaves, changed),
            [leaves[i] for i in moving],
            if_any_solved(solved, [*moving.values()]),
        )
        d_outputs, exists = rebuild(leaves, []).tangents(x, change)
        # The least value is smooth even where the point that has it is not.
        d_value = nan_unless(solved, d_outputs.value, leaves, [*moving.values()])
        d_outputs = nan_unless(solved & exists, d_outputs, leaves, [*moving.values()])
        return outputs, d_outputs._replace(value=d_value)

    attach.defjvp(attach_jvp, symbolic_zeros=True)
    outputs = Outputs(solution.x, solution.value, solution.grad, solution.aux)
    return dataclasses.replace(solution, **attach(outputs, solution.status, leaves)._asdict())
