"""The product that is written out for a batch of tiny matrices, against NumPy."""

import jax
import numpy as np
import pytest

from madmm_jax._tools.products import weighted_gram


@pytest.mark.parametrize("rows", [0, 1, 9, 33])
@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_the_weighted_gram_matrix_whichever_argument_is_shared(rows, axes, random, strict):
    both = random.normal(size=(3, rows, 5)), random.random((3, rows))
    given = [x if axis == 0 else x[0] for x, axis in zip(both, axes, strict=True)]
    M, weights = (np.broadcast_to(x, like.shape) for x, like in zip(given, both, strict=True))
    expected = np.einsum("bki,bk,bkj->bij", M, weights, M)
    assert np.allclose(jax.vmap(weighted_gram, axes)(*given), expected, atol=1e-13)
