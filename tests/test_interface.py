"""What programs and checkpoints rely on. Add to interface.txt freely; never change or drop a line.

``python -m tests.test_interface`` prints the present interface.
"""

import dataclasses
import inspect
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxbb


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def interface():
    for module in (jaxbb, jaxbb.rules, jaxbb.safeguards, jaxbb.prox):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            if member is jaxbb.Status:
                yield from (f"{path}.{status.name} = {status.value}" for status in member)
            elif member is jaxbb.Solution:
                yield from (f"{path}.{field.name}" for field in dataclasses.fields(member))
            elif member is jaxbb.rules.Rule:
                yield from (
                    f"{path}.{m}{signature(getattr(member, m))}" for m in ("init", "update")
                )
            else:
                yield path if inspect.ismodule(member) else path + signature(member)
    for method in ("init", "step", "done", "result"):
        yield f"jaxbb.Minimizer.{method}{signature(getattr(jaxbb.Minimizer, method))}"
    yield from sorted(stored_classes())


def stored_classes():
    """The classes in a state, which `pickle` finds again by their paths."""
    x, found = jnp.zeros(2), set()

    def note(node):
        if hasattr(node, "_fields"):
            kind = type(node)
            found.add(f"stored: {kind.__module__}.{kind.__name__}({', '.join(node._fields)})")
        return False

    makers = [jaxbb.bb().init, jaxbb.sgd_bb(5).init, jaxbb.svrg_bb(5).init]
    choices = [{"rule": name} for name in jaxbb.rules.__all__ if name.islower()]
    choices += [{"safeguard": name} for name in jaxbb.safeguards.__all__]
    for choice in choices:
        makers.append(jaxbb.Minimizer(jnp.sum, history=True, initial_step=1.0, **choice).init)
    jax.tree.leaves([jax.eval_shape(make, x) for make in makers], is_leaf=note)
    return found


def test_the_interface_is_as_released():
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_nothing_else_is_public():
    for module in (jaxbb, jaxbb.rules, jaxbb.safeguards, jaxbb.prox):
        assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)


def test_a_pickled_state_goes_on():
    solver = jaxbb.Minimizer(lambda x: (x - 3) ** 2, tol=1e-4)
    state = pickle.loads(pickle.dumps(solver.init(0.0)))
    while not solver.done(state):
        state = solver.step(state)
    assert abs(solver.result(state).x - 3) < 1e-4


if __name__ == "__main__":
    print("\n".join(interface()))
