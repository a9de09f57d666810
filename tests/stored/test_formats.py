"""The states in every ``format*/`` folder open whole, and their runs go on to the answer."""

import functools
import pickle

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import jaxbb
from tests.stored import cases
from tests.stored.cases import MINIMIZERS, OPTIMIZERS, STEPS, TARGET, flat

FORMATS = sorted((path.name for path in cases.FOLDER.glob("format*")), key=lambda n: int(n[6:]))
RESULT_FIELDS = [
    "x",
    "value",
    "grad",
    "aux",
    "optimality",
    "status",
    "success",
    "num_steps",
    "num_evals",
    "history",
]

# One for each way of upgrading a state. Resuming compiles the solver twice.
RESUMED = ["default", "bounded", "penalized", "mbb", "constrained", "cg", "long", "control_flow"]
RESUMED.append("projected")
IN_FLAX = [name for name in MINIMIZERS if name != "model"]

train = jax.jit(cases.train, static_argnums=0)


@functools.cache
def fresh(name):
    """A fresh state; or zeros like it, which need no compiler, if no solve goes on from it."""
    if name in RESUMED:
        return cases.fresh(name)
    shapes = jax.eval_shape(functools.partial(cases.fresh, name))
    return jax.tree.map(lambda leaf: jax.device_put(np.zeros(leaf.shape, leaf.dtype)), shapes)


def stored_cases(names, formats=FORMATS):
    """A case that was added after a format has no file in its folder."""
    found = [(f, n) for n in names for f in formats if (cases.FOLDER / f / f"{n}.pickle").exists()]
    return pytest.mark.parametrize(("folder", "name"), found)


def from_pickle(folder, name):
    """The state, and the result that the release which wrote it read from it."""
    return pickle.loads((cases.FOLDER / folder / f"{name}.pickle").read_bytes())


def from_flax(folder, name):
    return serialization.msgpack_restore((cases.FOLDER / folder / f"{name}.msgpack").read_bytes())


def assert_identical(a, b):
    chex.assert_trees_all_equal(*jax.device_get((a, b)), strict=True)


def finish(solver, state):
    while not solver.done(state):
        state = solver.step(state)
    return solver.result(state)


def test_the_first_format_has_its_files():
    assert FORMATS[0] == "format1" and len(list(cases.FOLDER.glob("format1/*"))) == 40


@stored_cases(IN_FLAX)
@pytest.mark.slow
def test_a_solve_opens_whole(folder, name):
    solver, (pickled, then) = MINIMIZERS[name], from_pickle(folder, name)
    state = jaxbb.migrate(from_flax(folder, name), fresh(name))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh(name))
    assert_identical(jaxbb.migrate(pickled, fresh(name)), state)
    assert then.num_evals == STEPS + 1 and not solver.done(state)
    for now in (solver.result(state), solver.result(pickled)):
        assert_identical(*([getattr(each, n) for n in RESULT_FIELDS] for each in (now, then)))


@stored_cases(RESUMED)
@pytest.mark.slow
def test_a_solve_resumes(folder, name):
    solver, pickled = MINIMIZERS[name], from_pickle(folder, name)[0]
    result = finish(solver, jaxbb.migrate(from_flax(folder, name), fresh(name)))
    assert result.success and result.num_evals < 200
    x = result.x if name == "long" else flat(result.x)
    np.testing.assert_allclose(x - np.log(TARGET), 0, atol=1e-3)
    # What pickle returns needs no migrate.
    assert_identical(finish(solver, pickled), result)


@stored_cases(["default", "constrained", "long"], FORMATS[1:])
@pytest.mark.slow
def test_a_solve_keeps_its_search_and_counts_where_its_test_starts_again(folder, name):
    solver, pickled = MINIMIZERS[name], from_pickle(folder, name)[0]
    state = solver.step(pickled)
    assert state.origin.num_evals == 0 and state.solve.num_evals == STEPS + 2
    assert jax.tree.structure(state) == jax.tree.structure(fresh(name))


def test_a_test_of_another_layout_starts_again():
    stored = from_flax(FORMATS[-1], "default")
    test = stored["solve"]["method"]["test"]
    test["trips"]["renamed"] = test["trips"].pop("strikes")
    state = jaxbb.migrate(stored, fresh("default"))
    search = serialization.to_state_dict(state.solve.method.stepper)
    assert_identical(search, stored["solve"]["method"]["stepper"])
    result = finish(MINIMIZERS["default"], state)
    assert result.success
    np.testing.assert_allclose(flat(result.x), np.log(TARGET), atol=1e-3)


@stored_cases(["model"])
@pytest.mark.slow
def test_a_pickled_model_goes_on(folder, name):
    solver, (pickled, then) = MINIMIZERS[name], from_pickle(folder, name)
    assert_identical(solver.result(pickled).x, then.x)
    model = finish(solver, pickled).x
    np.testing.assert_allclose(model(), np.log(TARGET), atol=1e-3)
    assert model.calls == 3


@stored_cases(["mbb", "control_flow"])
def test_a_named_rule_goes_on_as_if_never_stored(folder, name):
    solver, states = MINIMIZERS[name], [from_pickle(folder, name)[0], cases.midway(name)]
    for _ in range(4):
        states = [solver.step(state) for state in states]
    resumed, unbroken = (solver.result(state) for state in states)
    chex.assert_trees_all_close(resumed.x, unbroken.x, atol=1e-3)
    assert resumed.num_evals == unbroken.num_evals and states[0].origin.num_evals == 0


@stored_cases(IN_FLAX, FORMATS[1:][-1:])
def test_the_newest_format_is_todays_layout(folder, name):
    """If this fails, the layout has changed: that takes a new format, with its upgrade."""
    restored = serialization.from_state_dict(fresh(name), from_flax(folder, name))
    chex.assert_trees_all_equal_shapes_and_dtypes(restored, fresh(name))


@stored_cases(OPTIMIZERS)
def test_a_transformation_restores_without_migrate(folder, name):
    carry = serialization.from_state_dict(fresh(name), from_flax(folder, name))
    chex.assert_trees_all_equal_shapes_and_dtypes(carry, fresh(name))
    assert_identical(from_pickle(folder, name)[0], carry)
    assert_identical(jaxbb.migrate(from_flax(folder, name), fresh(name)), carry)


# tests/transforms/test_checkpoints.py trains on from the states of the others.
@stored_cases(["bb_deflected", "bb_lasso"])
def test_a_transformation_trains_on(folder, name):
    params = train(name, from_pickle(folder, name)[0], 300)["params"]
    np.testing.assert_allclose(flat(params), np.log(TARGET), atol=1e-3)


@pytest.mark.parametrize("folder", FORMATS)
def test_a_pickled_solution_is_whole(folder):
    solution = from_pickle(folder, "reporting")[1]
    today = MINIMIZERS["reporting"].result(fresh("reporting"))
    assert jax.tree.structure(solution) == jax.tree.structure(today)
    assert "RUNNING" in repr(solution)


@pytest.mark.parametrize("folder", FORMATS)
@pytest.mark.parametrize("library", ["flax", "orbax", "pickle"])
def test_states_nested_among_other_things(folder, library, tmp_path):
    def nest(state_of, epoch):
        fits = [state_of("reporting"), {"inner": (state_of("bounded"), state_of("preconditioned"))}]
        return {"fits": fits, "training": state_of("chain"), "epoch": epoch, "unused": None}

    saved = nest(lambda name: from_pickle(folder, name)[0], 7)
    if library == "flax":
        saved = nest(lambda name: from_flax(folder, name), 7)
        saved = serialization.msgpack_restore(serialization.to_bytes(saved))
    if library == "orbax":
        with ocp.PyTreeCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "run", saved)
            saved = checkpointer.restore(tmp_path / "run")
    expected = nest(lambda name: jaxbb.migrate(from_flax(folder, name), fresh(name)), 7)
    chex.assert_trees_all_equal(jaxbb.migrate(saved, nest(fresh, 0)), expected)


@pytest.mark.parametrize("folder", FORMATS)
@pytest.mark.slow
def test_a_batch_of_states(folder):
    def twice(state):
        return jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state)

    stored, template = from_flax(folder, "default"), fresh("default")
    batch = jaxbb.migrate(twice(stored), twice(template))
    assert_identical(batch, twice(jaxbb.migrate(stored, template)))


@pytest.mark.parametrize("folder", FORMATS)
@pytest.mark.parametrize(
    ("name", "other", "difference"),
    [
        ("default", "reporting", "history|aux"),
        ("reporting", "default", "history|aux"),
        ("abbbon", "cyclic", r"rule has shorts, threshold, but fresh has only step, uses_left"),
        ("bb_deflected", "bb", "direction holds arrays, but fresh has none"),
        ("sgd_bb", "default", "has params, state, but fresh has only"),
    ],
)
def test_another_method_is_refused_by_its_difference(folder, name, other, difference):
    for stored in (from_flax(folder, name), from_pickle(folder, name)[0]):
        with pytest.raises(ValueError, match=difference):
            jaxbb.migrate(stored, fresh(other))


@pytest.mark.parametrize("folder", FORMATS)
def test_another_size_or_precision_is_refused(folder):
    def changed(change):
        return jax.tree.map(lambda a: change(a) if a.shape == (3,) else a, fresh("cyclic"))

    stored = from_flax(folder, "cyclic")
    with pytest.raises(ValueError, match=r"x\.head has shape \(3,\), but fresh has shape \(4,\)"):
        jaxbb.migrate(stored, changed(lambda a: np.zeros(4, a.dtype)))
    with pytest.raises(ValueError, match="head has dtype float32, but fresh has dtype float64"):
        jaxbb.migrate(stored, changed(lambda a: np.zeros(3, "float64")))


@pytest.mark.parametrize("folder", FORMATS)
def test_a_state_that_lost_an_entry_is_refused(folder):
    stored = from_flax(folder, "cyclic")
    del next(entry for entry in stored.values() if entry)["best"]
    with pytest.raises(ValueError, match="best"):
        jaxbb.migrate(stored, fresh("cyclic"))
