"""Sharded equations. test_sharded_equations.py runs these, in a process of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxbb
from tests.core.on_four_devices import (
    TARGETS,
    block_shape,
    both_kinds,
    in_loops,
    line_of,
    put,
    run,
    share_at_most_a_flag,
)

pytestmark = pytest.mark.usefixtures("x64")


def by_solve_linear(t):
    return jaxbb.solve_linear(lambda x: t * x, jnp.ones_like(t)).x


def by_find_root(t):
    return jaxbb.find_root(lambda x: t * x - 1, jnp.zeros_like(t)).x


both_solvers = pytest.mark.parametrize("inverse", [by_solve_linear, by_find_root])


def with_slope(inverse):
    def both(t):
        x, pull_back = jax.vjp(inverse, t)
        return x, pull_back(x)[0]

    return both


@both_kinds
@both_solvers
def test_a_sharded_problem_exchanges_only_inner_products(inverse, kind):
    t = np.linspace(1, 9, 8192)
    with jax.set_mesh(mesh := line_of(kind)):
        (x, slope), found = run(with_slope(inverse), put(t, mesh, "d"))
    assert_allclose([x, slope], [1 / t, -1 / t**3], atol=1e-6)
    assert block_shape(x) == (2048,)
    assert all(kind == "all-reduce" and size <= 32 for kind, size in in_loops(found))


@both_kinds
@both_solvers
def test_a_sharded_batch_exchanges_nothing_in_its_loops(inverse, kind):
    with jax.set_mesh(mesh := line_of(kind)):
        x, found = run(jax.vmap(inverse), put(TARGETS, mesh, "d"))
    assert_allclose(x, 1 / TARGETS, rtol=1e-7)
    assert block_shape(x) == (6, 3) and share_at_most_a_flag(found, kind)


@pytest.mark.parametrize(
    "inverse",
    [
        lambda t: jaxbb.solve_linear(lambda x: t * x, np.ones(t.shape)).x,
        lambda t: jaxbb.find_root(lambda x: t * x - 1, np.zeros(t.shape)).x,
    ],
)
def test_shard_map_with_one_start_for_all(inverse):
    mesh = line_of("Explicit")
    spread = jax.shard_map(with_slope(inverse), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    found = jax.jit(spread)(put(TARGETS, mesh, "d"))
    assert_allclose(found, [1 / TARGETS, -1 / TARGETS**3], atol=1e-6)


@pytest.mark.parametrize("b_spec", [(), ("d",)])
def test_a_matrix_sharded_by_rows(b_spec):
    a, b = 3 * np.eye(8) + 1, np.arange(8.0)
    mesh = line_of("Explicit")
    sol = jaxbb.solve_linear(put(a, mesh, "d"), put(b, mesh, *b_spec))
    assert_allclose(sol.x, np.linalg.solve(a, b))
