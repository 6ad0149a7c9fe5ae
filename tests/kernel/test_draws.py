"""The native loops behind draws, against SciPy and against their NumPy forms."""

import numpy as np
import pytest
from scipy import special

from sqpbackend.distributions import sobol
from sqpbackend.kernel import native
from sqpbackend.kernel.draws import normal_quantiles

TAIL = np.geomspace(2.0**-53, 0.4, 3000)
UNIFORMS = np.r_[np.random.default_rng(0).random(20_001), TAIL, 1 - TAIL, 0.075, 0.5, 1e-300]


def test_normal_quantiles_are_scipys_to_rounding():
    np.testing.assert_allclose(normal_quantiles(UNIFORMS.copy()), special.ndtri(UNIFORMS), 2e-15)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (7, 3), (33, 5)])
def test_a_quantile_depends_on_neither_layout_nor_neighbours(order, shape):
    uniforms = np.random.default_rng(1).choice(UNIFORMS, shape)
    alone = np.reshape([normal_quantiles(np.array([u])) for u in uniforms.ravel()], shape)
    np.testing.assert_array_equal(normal_quantiles(uniforms.copy(order)), alone)
    wider = np.c_[uniforms, uniforms].copy(order)
    np.testing.assert_array_equal(normal_quantiles(wider[:, : shape[1]]), alone)
    np.testing.assert_array_equal(wider[:, shape[1] :], uniforms)


@pytest.mark.parametrize(
    ("width", "index", "count"), [(1, 0, 8), (5, 3, 8192), (700, 9, 256), (9, 1, 3)]
)
def test_scrambling_gives_the_same_bits_without_generated_code(width, index, count, monkeypatch):
    keys = sobol.scramble_keys(np.random.SFC64(width), width)
    found = sobol.scrambled_points(keys, index, count)
    monkeypatch.setattr(native, "host", lambda: None)
    np.testing.assert_array_equal(found, sobol.scrambled_points(keys, index, count))
    np.testing.assert_array_equal(normal_quantiles(found.copy()), special.ndtri(found))
