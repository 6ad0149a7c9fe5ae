"""Sobol points under a hash-based nested uniform (Owen) scramble.

Nested scrambling flips each binary digit of a coordinate by a random function of the digits before
it. With the digits stored in reverse, integer addition and multiplication have just that form, as
carries only travel upwards (the idea is Laine and Karras's). Means over such a scramble are close
to normal, which those over SciPy's linear scramble are not, and a t-interval needs them to be.

Without native code, arrays have one row per dimension, so that NumPy's inner loops are long.
"""

import sys
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.stats import qmc

from sqpbackend.arrays import Array
from sqpbackend.distributions.tables import chunk_rows
from sqpbackend.kernel.cache import Cache, Pack
from sqpbackend.kernel.draws import LANES, ROUNDS, scrambled

Words = NDArray[np.uint32]

DIGITS = 32
_KEPT_DIMENSIONS = 256
_CACHED_VALUES = 2**15  # scrambled at a time, so that the many passes stay in the cache
_SWAPS = [
    (np.uint32(shift), np.uint32(mask))
    for shift, mask in ((4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555))
]


def scramble_keys(bits: np.random.BitGenerator, width: int) -> Words:
    """The random words that define one scramble: (rounds + 1, 2, width, 1)."""
    keys = bits.random_raw((ROUNDS + 1) * width).view(np.uint32).reshape(-1, 2, width, 1)
    keys[:, 1] &= np.uint32(0xFFFFFFFE)  # x ^ (x * even) is a nested permutation
    return keys


def scrambled_points(keys: Words, index: int, count: int) -> Array:
    """The first `count` points of chunk `index`, as (count, width) inside the open unit cube."""
    width = keys.shape[2]
    first_point = _point(width, index * chunk_rows(width))
    rows = keys.reshape(-1, width)[:-1].copy()
    rows[-1] >>= 12
    native = scrambled(_directions_by_digit(width), first_point[:, 0], rows, count)
    if native is not None:  # the same bits, sooner
        return native
    # Twenty more random digits and a final 1 carry the tails beyond 2**-32, and exclude 0 and 1.
    offsets = ((keys[-1, 0] >> 12) + 0.5) * 2.0**-52
    points = np.empty((width, count))
    step = _CACHED_VALUES // max(count, 1)
    for start in range(0, width, step):
        part = slice(start, start + step)
        words = _first_chunk(width)[part, :count] ^ first_point[part]
        _scramble(words, keys[:-1, :, part])
        np.multiply(_reverse_digits(words), 2.0**-DIGITS, out=points[part])
        points[part] += offsets[part]
    return points.T


def _scramble(words: Words, keys: Words) -> None:
    """Adding a uniform word makes each point exactly uniform; later steps only permute."""
    product = np.empty_like(words)
    for addend, even_factor in keys:
        words += addend
        words ^= np.multiply(words, even_factor, out=product)


def _reverse_digits(words: Words) -> Words:
    words = words.byteswap()
    high = np.empty_like(words)
    for shift, mask in _SWAPS:
        np.right_shift(words, shift, out=high)
        high &= mask
        words &= mask
        words <<= shift
        words |= high
    return words


@lru_cache(maxsize=8)
def _directions(width: int) -> Words:
    """SciPy's direction numbers, reversed. Its public way to a far point takes linear time."""
    if width > _KEPT_DIMENSIONS:
        return _reverse_digits(qmc.Sobol(width, scramble=False, bits=DIGITS, rng=0)._sv)
    # SciPy unpacks all its dimensions first, which is a tenth of a small solve.
    cache = Cache(f"sobol {scipy.__version__} {_KEPT_DIMENSIONS} {DIGITS} {sys.byteorder}")
    if not (packs := cache.packs()):
        packs = [Pack(frozenset(), _directions(_KEPT_DIMENSIONS + 1).tobytes())]
        cache.add(*packs)
    return np.frombuffer(packs[0].code, np.uint32).reshape(-1, DIGITS)[:width]


@lru_cache(maxsize=8)
def _directions_by_digit(width: int) -> Words:
    directions = np.zeros((DIGITS, width + -width % LANES), np.uint32)
    directions[:, :width] = _directions(width).T
    return directions


@lru_cache(maxsize=8)
def _first_chunk(width: int) -> Words:
    """Unscrambled and reversed, in Gray-code order. Any other chunk is this xor its first point."""
    words = np.zeros((width, 1), np.uint32)
    for digit in range(chunk_rows(width).bit_length() - 1):
        words = np.hstack([words, words[:, ::-1] ^ _directions(width)[:, [digit]]])
    return np.ascontiguousarray(words)


def _point(width: int, number: int) -> Words:
    if number >> DIGITS:
        raise IndexError(f"one Sobol scramble holds 2**{DIGITS} points")
    if not number:
        return np.zeros((width, 1), np.uint32)
    gray = number ^ (number >> 1)
    digits = [digit for digit in range(gray.bit_length()) if gray >> digit & 1]
    return np.bitwise_xor.reduce(_directions(width)[:, digits], axis=1, keepdims=True)
