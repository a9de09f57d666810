import jax.numpy as jnp
import numpy as np
import pytest

from jaxbb import _tree as tree


@pytest.mark.parametrize("size", [0.0, 1e-200, 3.0, 1e200])
def test_the_norm_of_a_tree_of_mixed_precision(size, x64, strict):
    mixed = [jnp.zeros(2, "complex64"), jnp.zeros((), "bfloat16"), jnp.full(4, size, "float64")]
    np.testing.assert_allclose(tree.norm(mixed), 2 * size)


def test_positions_are_flat_indices():
    found = tree.positions(jnp.zeros((2, 3, 4)))
    np.testing.assert_array_equal(found, np.arange(24).reshape(2, 3, 4))
