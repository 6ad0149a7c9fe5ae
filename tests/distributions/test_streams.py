"""Streams repeat, are independent, and Sobol's keep their balance under scrambling."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from sqpbackend.distributions import PlainStream, SobolStream, as_distribution, chunk_rows, sobol

STREAMS = [PlainStream, SobolStream]


def cube(width):
    return as_distribution(stats.uniform(), width)


def test_chunk_rows():
    widths = [0, 1, 32, 33, 200, 10**6]
    assert [chunk_rows(width) for width in widths] == [8192, 8192, 8192, 4096, 1024, 16]


@pytest.mark.parametrize("kind", STREAMS)
def test_chunks_depend_only_on_their_address(kind):
    spec = [stats.norm(), stats.gamma(2), stats.poisson(3), stats.foldnorm(1)]
    stream = kind(as_distribution(spec, 4), 3, (1, 2))
    indices = [0, 1, 2, 400_000] * 3
    with ThreadPoolExecutor(3) as pool:
        threaded = list(pool.map(lambda index: stream.chunk(index, 2048), indices))
    again = kind(stream.distribution, 3, (1, 2))
    for index, draws in reversed(list(zip(indices, threaded, strict=True))):
        np.testing.assert_array_equal(again.chunk(index, 2048), draws)
        np.testing.assert_array_equal(again.chunk(index, 32), draws[:32])


@pytest.mark.parametrize("kind", STREAMS)
def test_seeds_keys_and_chunks_share_no_draws(kind):
    addresses = [(0, ()), (1, ()), (0, (0,)), (0, (1,)), (0, (0, 0)), (0, (0, 1)), (0, (1, 0))]
    draws = [kind(cube(2), *at).chunk(index, 64) for at in addresses for index in (0, 1)]
    assert np.unique(draws).size == np.size(draws)


@pytest.mark.parametrize("kind", STREAMS)
def test_a_chunk_has_its_limits(kind):
    stream = kind(cube(2), 0, ())
    assert stream.chunk(0, 0).shape == (0, 2)
    for index, count in ((0, 8193), (-1, 1)):
        with pytest.raises(IndexError):
            stream.chunk(index, count)


def test_unscrambled_points_are_scipys():
    width = 70
    rows = chunk_rows(width)
    keys = np.zeros((4, 2, width, 1), np.uint32)
    points = np.vstack([sobol.scrambled_points(keys, index, rows) for index in range(4)])
    expected = qmc.Sobol(width, scramble=False).random(4 * rows)
    np.testing.assert_array_equal(points, expected + 2.0**-53)


def test_scrambled_chunks_together_form_a_net():
    stream = SobolStream(cube(5), 0, (4,))
    points = np.vstack([stream.chunk(index, 8192) for index in range(4)])
    count = len(points)
    for column in points.T:
        np.testing.assert_array_equal(np.sort((column * count).astype(int)), np.arange(count))
    for slices in (2, 64, 1024):
        boxes = (points[:, :2] * [slices, count // slices]).astype(int)
        assert len(np.unique(boxes, axis=0)) == count


def test_extreme_keys_stay_inside_the_cube():
    keys = np.zeros((4, 2, 1, 1), np.uint32)
    assert sobol.scrambled_points(keys, 0, 1) > 0
    keys[[0, -1], 0] = 2**32 - 1
    assert 1 - 2.0**-52 < sobol.scrambled_points(keys, 0, 1) < 1


def test_each_point_is_uniform_across_scrambles():
    distribution = cube(2)
    points = np.array([SobolStream(distribution, 0, (k,)).chunk(0, 4) for k in range(1000)])
    for values in points.reshape(1000, -1).T:
        for digits in (0, 16, 32):
            assert stats.kstest(values * 2.0**digits % 1, "uniform").pvalue > 1e-4


def test_replicate_means_support_a_t_interval():
    distribution = cube(3)
    u = np.array([SobolStream(distribution, 0, (k,)).chunk(0, 128) for k in range(16 * 500)])
    for values, truth in ((u[..., 0], 1 / 2), (u[..., 1] ** 2, 1 / 3), (u.prod(2), 1 / 8)):
        errors = (values.mean(1) - truth).reshape(-1, 16)
        assert errors.std() < values.std() / 128**0.5 / 5
        assert stats.kurtosis(errors.ravel()) < 1.5  # a linear scramble gives about 50
        covered = abs(errors.mean(1)) < stats.t.ppf(0.975, 15) * stats.sem(errors, axis=1)
        assert covered.mean() > 0.92


def test_sobol_dimension_limit():
    assert SobolStream(cube(21201), 0, ()).chunk(5, 16).shape == (16, 21201)
    assert not cube(21202).supports_sobol
