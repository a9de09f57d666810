"""Sharded batches and sharded problems. test_sharding.py runs these, in a process of their own.

By hand: JAX_NUM_CPU_DEVICES=4 pytest tests/core/on_four_devices.py
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxbb
from jaxbb.rules._table import CURVATURE_RULES, DIRECTION_RULES, SECANT_RULES
from jaxbb.safeguards._table import SAFEGUARDS
from tests.hlo import collectives

pytestmark = pytest.mark.usefixtures("x64")
both_kinds = pytest.mark.parametrize("kind", ["Explicit", "Auto"])

TARGETS = np.random.default_rng(0).uniform(1.5, 9, (24, 3))
MATRIX = np.random.default_rng(1).normal(size=(64, 5))
PENALTIES = np.logspace(-1, 2, 6)


def line_of(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(AxisType[kind],))


def square_of(*kinds):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types=tuple(AxisType[kind] for kind in kinds))


def put(array, mesh, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def run(function, *arguments, **jit_options):
    """The result, and the communication in the compiled program."""
    compiled = jax.jit(function, **jit_options).lower(*arguments).compile()
    return compiled(*arguments), collectives(compiled)


def in_loops(found):
    return {(each.kind, each.size) for each in found if each.in_loop}


def kinds_and_sizes(found):
    return {(each.kind, each.size) for each in found}


def share_at_most_a_flag(found, kind):
    """On automatic axes the devices stop together."""
    return in_loops(found) <= ({("all-reduce", 1)} if "Auto" in kind else set())


def block_shape(array):
    return array.addressable_shards[0].data.shape


def exponential(x, t):
    return jnp.sum(jnp.exp(x) - t * x)


def logarithm(t, **options):
    return jaxbb.minimize(exponential, jnp.zeros(t.shape), (t,), rule="bb1", **options)


def sharded_logarithm(t, **options):
    return jaxbb.minimize(exponential, 0 * jax.lax.stop_gradient(t), (t,), **options)


def with_slopes(solve):
    def total(t):
        sol = solve(t)
        return sol.x.sum(), sol

    return jax.grad(total, has_aux=True)


def ridge(penalty, matrix, total=lambda part: part):
    def loss(w):
        return total(jnp.sum((matrix @ w - 1) ** 2)) + penalty * jnp.sum(w**2)

    return jaxbb.minimize(loss, jnp.zeros(5), rule="bb1").x


def exact_ridge(penalty, matrix):
    return jnp.linalg.solve(matrix.T @ matrix + penalty * jnp.eye(5), matrix.sum(axis=0))


PATH = np.array(
    [np.linalg.solve(MATRIX.T @ MATRIX + p * np.eye(5), MATRIX.sum(0)) for p in PENALTIES]
)


def test_the_reader_of_programs_sees_communication_in_a_loop():
    def count_down(x):
        return lax.while_loop(lambda x: x.sum() > 0, lambda x: x - 1, x)

    _, found = run(count_down, put(np.ones(8), line_of("Auto"), "d"))
    assert in_loops(found) == {("all-reduce", 1)}


# A sharded batch


@pytest.mark.parametrize("spelling", ["Explicit", "Auto", "shard_map"])
def test_a_batch_and_its_gradient_need_no_communication_in_a_loop(spelling):
    mesh = line_of("Auto" if spelling == "Auto" else "Explicit")
    lanes = None if spelling == "Auto" else 4
    solve = jax.vmap(functools.partial(logarithm, lanes=lanes, history=True, max_evals=80))
    if spelling == "shard_map":
        solve = jax.shard_map(solve, out_specs=P("d"))
    t = TARGETS.copy()
    t[7, 0] = np.nan
    with jax.set_mesh(mesh):
        (slopes, sol), found = run(with_slopes(solve), put(t, mesh, "d"))
    assert share_at_most_a_flag(found, spelling)
    assert all(each.kind == "all-reduce" and each.size <= 3 for each in found)
    assert block_shape(sol.x) == block_shape(slopes) == (6, 3)
    assert np.flatnonzero(~np.asarray(sol.success)).tolist() == [7]
    assert_allclose(np.delete(sol.x, 7, 0), np.log(np.delete(t, 7, 0)), rtol=1e-7)
    assert_allclose(np.delete(slopes, 7, 0), 1 / np.delete(t, 7, 0), rtol=1e-6)
    assert_allclose(np.isfinite(sol.history.step).sum(axis=1), sol.num_evals)


@both_kinds
def test_a_batch_needs_no_mesh_in_context_and_may_hold_keys(kind):
    def solve(key):
        return jaxbb.minimize(lambda x: (x - jax.random.normal(key)) ** 2, 0.0, rule="bb1").x

    keys = jax.random.split(jax.random.key(0), 8)
    x, found = run(jax.vmap(solve), put(keys, line_of(kind), "d"))
    assert share_at_most_a_flag(found, kind) and all(each.in_loop for each in found)
    assert_allclose(x, jax.vmap(jax.random.normal)(keys))


def test_a_batch_sharded_by_in_shardings():
    rows = NamedSharding(line_of("Auto"), P("d"))
    sol, found = run(jax.vmap(logarithm), TARGETS, in_shardings=rows)
    assert kinds_and_sizes(found) <= {("all-reduce", 1)}
    assert_allclose(sol.x, np.log(TARGETS), rtol=1e-7)


@pytest.mark.parametrize("count", [22, 3])
def test_a_batch_sharded_by_a_constraint_need_not_divide(count):
    def solve(t):
        t = lax.with_sharding_constraint(t, NamedSharding(line_of("Auto"), P("d")))
        return jax.vmap(logarithm)(t).x

    x, found = run(solve, TARGETS[:count])
    assert share_at_most_a_flag(found, "Auto")
    assert_allclose(x, np.log(TARGETS[:count]), rtol=1e-7)


@pytest.mark.parametrize(
    ("kinds", "spec"),
    [
        (("Explicit", "Explicit"), ("b", "a")),
        (("Auto", "Auto"), ("b", "a")),
        (("Auto", "Auto"), (None, "b")),
        (("Explicit", "Auto"), ("a", None)),
    ],
    ids=str,
)
def test_nested_batches_on_a_mesh_of_two_axes(kinds, spec):
    mesh, t = square_of(*kinds), TARGETS.reshape(4, 6, 3)
    with jax.set_mesh(mesh):
        sol, found = run(jax.vmap(jax.vmap(logarithm)), put(t, mesh, *spec))
    assert share_at_most_a_flag(found, kinds[:1]) and all(each.in_loop for each in found)
    assert_allclose(sol.x, np.log(t), rtol=1e-7)


def test_an_automatic_batch_beside_an_explicit_axis_shares_only_a_flag():
    mesh = square_of("Explicit", "Auto")
    with jax.set_mesh(mesh):
        sol, found = run(jax.vmap(logarithm), put(TARGETS, mesh, "b"))
    assert kinds_and_sizes(found) <= {("all-reduce", 1)}
    assert_allclose(sol.x, np.log(TARGETS), rtol=1e-7)


def test_an_explicit_batch_inside_shard_map():
    mesh, t = square_of("Explicit", "Explicit"), TARGETS.reshape(4, 6, 3)
    solve = jax.shard_map(jax.vmap(jax.vmap(logarithm)), out_specs=P("a"), axis_names={"a"})
    with jax.set_mesh(mesh):
        sol, found = run(solve, put(t, mesh, "a", "b"))
    assert not in_loops(found)
    assert_allclose(sol.x, np.log(t), rtol=1e-7)


@both_kinds
def test_a_batch_leaves_its_shared_data_sharded(kind):
    mesh = line_of(kind)
    with jax.set_mesh(mesh):
        w, found = run(jax.vmap(ridge, (0, None)), PENALTIES, put(MATRIX, mesh, "d"))
    assert {each.kind for each in found} == {"all-reduce"}
    assert max(each.size for each in found) <= w.size
    assert_allclose(w, PATH, rtol=1e-6)


@both_kinds
def test_the_batch_on_one_axis_and_its_data_on_another(kind):
    mesh = square_of(kind, kind)
    with jax.set_mesh(mesh):
        w, found = run(
            jax.vmap(ridge, (0, None)), put(PENALTIES, mesh, "a"), put(MATRIX, mesh, "b")
        )
    assert {each.kind for each in found} == {"all-reduce"}
    assert block_shape(w) == (3, 5)
    assert_allclose(w, PATH, rtol=1e-6)


@pytest.mark.parametrize("lanes", [None, 2])
def test_each_device_has_a_batch_of_long_problems(lanes):
    mesh, t = line_of("Explicit"), np.linspace(2, 3, 8 * 5000).reshape(8, 5000)
    solve = jax.vmap(lambda t: logarithm(t, lanes=lanes).x)
    with jax.set_mesh(mesh):
        x, _ = run(jax.shard_map(solve, out_specs=P("d")), put(t, mesh, "d"))
    assert_allclose(x, np.log(t), rtol=1e-7)


@pytest.mark.parametrize("by_hand", [True, False])
def test_each_device_steps_a_batch_of_minimizers(by_hand):
    minimizer = jaxbb.Minimizer(lambda x, t: jnp.sum(jnp.exp(x) - t * x))

    def solve(t):
        state = minimizer.step(minimizer.init(jnp.zeros_like(t), t), t)
        return minimizer.result(
            jax.lax.fori_loop(0, 30, lambda _, s: minimizer.step(s, t), state)
        ).x

    with jax.set_mesh(mesh := line_of("Explicit")):
        batch = jax.shard_map(jax.vmap(solve), out_specs=P("d")) if by_hand else jax.vmap(solve)
        x, _ = run(batch, put(TARGETS, mesh, "d"))
    assert_allclose(x, np.log(TARGETS), rtol=1e-6)


@both_kinds
def test_a_batch_leaves_each_x_sharded(kind):
    mesh, t = line_of(kind), TARGETS.T
    with jax.set_mesh(mesh):
        sol, found = run(
            jax.vmap(functools.partial(sharded_logarithm, lanes=2, direction="lbfgs")),
            put(t, mesh, None, "d"),
        )
    assert all(each.kind == "all-reduce" and each.size <= 3 for each in found)
    assert block_shape(sol.x) == (3, 6)
    assert_allclose(sol.x, np.log(t), rtol=1e-7)


@pytest.mark.parametrize("spelling", ["Explicit", "Auto", "shard_map"])
def test_one_bar_for_a_sharded_batch(spelling, capsys):
    mesh = square_of(*["Auto" if spelling == "Auto" else "Explicit"] * 2)
    solve = jax.vmap(functools.partial(logarithm, progress=True))
    if spelling == "shard_map":
        solve = jax.shard_map(solve, out_specs=P("a"))
    with jax.set_mesh(mesh):
        jax.block_until_ready(jax.jit(solve)(put(TARGETS, mesh, "a")))
    jax.effects_barrier()
    bars = capsys.readouterr().err.strip().split("\n")
    assert len(bars) == 1
    assert "24/24" in bars[0]


@both_kinds
def test_a_sharded_batch_exports_for_accelerators(kind):
    mesh = AbstractMesh((8,), ("d",), (AxisType[kind],))
    t = jax.ShapeDtypeStruct((24, 3), float, sharding=NamedSharding(mesh, P("d")))
    exported = jax.export.export(jax.jit(jax.vmap(logarithm)), platforms=["cuda", "tpu"])(t)
    assert exported.nr_devices == 8
    assert "callback" not in exported.mlir_module()


# shard_map, with its checks on


def per_device(function, mesh=None):
    mesh = mesh or line_of("Explicit")
    rows = jax.shard_map(
        lambda a: function(a[0])[None], mesh=mesh, in_specs=P("d"), out_specs=P("d")
    )
    return lambda a: rows(jax.reshard(a, NamedSharding(mesh, P("d"))))


ALONE_ON_A_DEVICE = {
    "args": lambda a: jaxbb.minimize(lambda x, a: (x - a) ** 2, 0.0, (a,)).x,
    "bounds": lambda a: jaxbb.minimize(lambda x: (x - 10) ** 2, 0.0, bounds=(None, a)).x,
    "prox": lambda a: (
        10 - jaxbb.minimize(lambda x: (x - 10) ** 2 / 2, 0.0, prox=jaxbb.prox.l1(a)).x
    ),
    "long": lambda a: jaxbb.minimize(lambda x: jnp.sum((x - a) ** 2), jnp.zeros(20_000)).x.mean(),
    "solve_linear": lambda a: jaxbb.solve_linear(lambda x: x / a, 1.0).x,
    "find_root": lambda a: jaxbb.find_root(lambda x: x**3 - a**3, 2.5).x,
}


@pytest.mark.parametrize("name", ALONE_ON_A_DEVICE)
def test_one_start_for_a_problem_on_each_device(name):
    a, solve = np.array([1.0, 2, 3, 5]), per_device(ALONE_ON_A_DEVICE[name])
    (slopes, x), found = run(jax.grad(lambda a: ((x := solve(a)).sum(), x), has_aux=True), a)
    assert not in_loops(found)
    assert_allclose(x, a)
    assert_allclose(slopes, 1, rtol=1e-6)


def test_only_a_setting_varies_by_device():
    def optimality(tol):
        return jaxbb.minimize(exponential, 0.0, (5.0,), tol=tol).optimality

    tol = np.array([10, 1e-1, 1e-4, 1e-12])
    found = np.asarray(jax.jit(per_device(optimality))(tol))
    assert (found <= tol).all()
    assert found[0] == 4


def test_a_minimizer_steps_on_each_device():
    solver = jaxbb.Minimizer(exponential, history=True, max_evals=40)

    def solve(t):
        state = lax.fori_loop(0, 40, lambda _, state: solver.step(state, t), solver.init(0.0, t))
        return solver.result(state).x

    assert_allclose(jax.jit(per_device(solve))(TARGETS[:4, 0]), np.log(TARGETS[:4, 0]))


def test_a_psum_over_sharded_data_keeps_one_x_for_all_devices():
    mesh = square_of("Auto", "Auto")
    path = jax.shard_map(
        jax.vmap(functools.partial(ridge, total=lambda part: lax.psum(part, "b")), (0, None)),
        mesh=mesh,
        in_specs=(P("a"), P("b")),
        out_specs=P("a"),
    )

    def slopes(path):
        return jax.jit(jax.grad(lambda *data: path(*data).sum(), (0, 1)))(PENALTIES, MATRIX)

    for found, exact in zip(slopes(path), slopes(jax.vmap(exact_ridge, (0, None))), strict=True):
        assert_allclose(found, exact, rtol=1e-5, atol=1e-8)


def test_devices_that_would_wait_for_each_other_are_refused():
    def solve(x0):
        return jaxbb.minimize(lambda x: lax.psum(x**2, "d"), x0).x

    with pytest.raises(ValueError, match="same x0 and settings"):
        jax.jit(per_device(solve))(np.ones(4))


# One large problem


def solve_large(kind, size, solve, in_context=True, at_once=1):
    """The result for sharded data, from a program that only all-reduces a few scalars."""
    mesh, t = line_of(kind), np.linspace(1.5, 5, size)
    with jax.set_mesh(mesh) if in_context else contextlib.nullcontext():
        result, found = run(solve, put(t, mesh, "d"))
    assert {each.kind for each in found} == {"all-reduce"}
    assert max(each.size for each in found) <= at_once
    arrays = [leaf for leaf in jax.tree.leaves(result) if leaf.size == size]
    assert {block_shape(leaf) for leaf in arrays} == {(size // 4,)}
    return t, result


@both_kinds
@pytest.mark.parametrize(("size", "tol"), [(68, None), (68, 1e-9), (20_000, None), (20_000, 1e-9)])
def test_a_large_problem_and_its_gradient_stay_sharded(kind, size, tol):
    solve = with_slopes(functools.partial(sharded_logarithm, tol=tol))
    t, (slopes, sol) = solve_large(kind, size, solve, in_context=tol is None)
    assert sol.success
    assert_allclose(sol.x, np.log(t), rtol=1e-7)
    assert_allclose(slopes, 1 / t, rtol=1e-6)


TERMS = {
    "bounds": (lambda t: {"bounds": (0, t / 3)}, lambda t: np.minimum(np.log(t), t / 3)),
    "l1": (lambda t: {"prox": jaxbb.prox.l1(0.9)}, lambda t: np.log(np.maximum(t - 0.9, 1))),
    "diagonal": (lambda t: {"precondition": 1 / t}, np.log),
}


@both_kinds
@pytest.mark.parametrize("name", TERMS)
def test_terms_stay_sharded(kind, name):
    options, exact = TERMS[name]
    t, (slopes, sol) = solve_large(
        kind, 68, with_slopes(lambda t: sharded_logarithm(t, **options(t)))
    )
    assert_allclose(sol.x, exact(t), atol=1e-7)
    assert_allclose(slopes, (exact(t + 1e-6) - exact(t - 1e-6)) / 2e-6, atol=1e-6)


@both_kinds
def test_a_simplex_stays_sharded(kind):
    _, sol = solve_large(kind, 64, lambda t: sharded_logarithm(t, prox=jaxbb.prox.simplex(5.0)))
    x, grad = np.asarray(sol.x), np.asarray(sol.grad)
    assert_allclose(x.sum(), 5)
    assert_allclose(grad[x > 0], grad.min(), rtol=1e-7)


def test_sharded_bounds_shard_a_start_that_was_not():
    def solve(t):
        return jaxbb.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(64), bounds=(None, t))

    t, sol = solve_large("Explicit", 64, solve)
    assert_allclose(sol.x, np.minimum(t, 3))


@pytest.mark.parametrize(
    "choice",
    [{"rule": name} for name in DIRECTION_RULES | SECANT_RULES | CURVATURE_RULES]
    + [{"safeguard": name} for name in SAFEGUARDS],
    ids=str,
)
def test_every_rule_and_safeguard_stays_sharded(choice):
    solve = functools.partial(sharded_logarithm, tol=1e-8, initial_step=0.1, **choice)
    t, sol = solve_large("Explicit", 16, solve)
    assert_allclose(sol.x, np.log(t), rtol=1e-7)


EQUATIONS = {
    "solve_linear": lambda t: jaxbb.solve_linear(lambda x: x / t, jnp.ones_like(t)),
    "find_root": lambda t: jaxbb.find_root(lambda x: x**3 - t**3, jnp.full_like(t, 3)),
}


@both_kinds
@pytest.mark.parametrize("name", EQUATIONS)
def test_equations_stay_sharded(kind, name):
    # GMRES takes the inner products with all of its basis at once.
    t, (slopes, sol) = solve_large(kind, 1000, with_slopes(EQUATIONS[name]), at_once=200)
    assert_allclose(sol.x, t, rtol=1e-7)
    assert_allclose(slopes, 1, rtol=1e-6)


@both_kinds
def test_sharded_data_costs_the_one_all_reduce_of_its_gradient(kind):
    mesh = line_of(kind)
    with jax.set_mesh(mesh):
        w, found = run(ridge, PENALTIES[0], put(MATRIX, mesh, "d"))
    assert kinds_and_sizes(found) <= {("all-reduce", 1), ("all-reduce", 5)}
    assert_allclose(w, PATH[0], rtol=1e-6)
