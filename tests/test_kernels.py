"""The helpers that save kernels must not change what is computed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxsbl._numerics.kernels import in_one_kernel, largest, sums, total


@pytest.mark.parametrize("n", [1, 7, 10_001])
def test_sums_broadcast_their_terms(n):
    x = np.random.default_rng(0).random((3, n))
    np.testing.assert_allclose(jax.jit(sums)(x, x[:1] ** 2), [x.sum(axis=1), 3 * [x[0] @ x[0]]], rtol=1e-12)
    check_grads(lambda x: sums(x, x[:1] ** 2), (x,), order=2)


def test_a_long_float32_sum_keeps_its_digits():
    """One running sum would round each term up to 1 before long."""
    assert jax.jit(total)(np.full(2**22, 0.975, np.float32)) == pytest.approx(0.975 * 2**22, rel=1e-4)


def test_the_largest_passes_a_nan_on():
    assert largest(jnp.array([1.0, 5, 2])) == 5 and np.isnan(largest(jnp.array([1.0, np.nan, 2])))


def test_scalar_arithmetic_in_one_kernel():
    def plain(x, power):
        return {"root": jnp.sqrt(x) ** power, "large": x > 2}

    fused, x = in_one_kernel(plain), np.array([1.0, 4.0])
    assert "while" in str(jax.make_jaxpr(lambda x: fused(x, 3))(x))
    result = jax.jit(jax.vmap(lambda x: fused(x, 3)))(x)
    assert result["root"].tolist() == [1, 8] and result["large"].tolist() == [False, True]
    assert jax.hessian(lambda x: fused(x, 3)["root"])(4.0) == pytest.approx(0.375)
