import numpy as np
import pytest

from sqpbackend.certificate.limits import Limits


def test_only_the_walls_of_a_faded_barrier_blur_the_gap():
    """One limit is met, two are felt from afar, and one is far from complementary."""
    values, multipliers = np.array([1e-13, 0.5, 0.25, 0.5]), np.array([-1, -2e-13, -4e-13, -1e-3])
    limits = Limits(values, np.zeros(4), np.ones(4), np.full(4, 1e-8), multipliers, 1e-12, True)
    assert limits.blur == pytest.approx(3e-13, rel=1e-9, abs=0)
    assert limits.first().tolist() == [-1, 0, 0, 0]
