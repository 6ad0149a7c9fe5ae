"""Native loops for the two dearest steps in making draws: scrambling, and normal quantiles."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sqpbackend.arrays import Array
from sqpbackend.kernel import elementary, native
from sqpbackend.kernel.ir import Writer

LANES = 8
ROUNDS = 3  # of the scramble
# Wichura's algorithm AS 241: a numerator and a denominator for each region, in rising order.
# fmt: off
_CENTRE = (
    [3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
     45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227],
    [1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
     21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854],
)
_TAIL = (
    [1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
     1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414],
    [1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
     0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09],
)
_FAR_TAIL = (
    [6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
     0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07],
    [1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
     0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15],
)
# fmt: on


def normal_quantiles(uniforms: Array) -> Array:
    """Of numbers strictly between 0 and 1, which may be overwritten."""
    processor = native.host()
    if processor is None:
        return special.ndtri(uniforms, out=uniforms)
    if not (uniforms.flags.forc and uniforms.flags.writeable and uniforms.dtype == np.float64):
        uniforms = np.array(uniforms, np.float64)
    run, flat = processor.routine(_quantiles), uniforms.ravel("K")
    whole = flat.size - flat.size % LANES
    if whole:
        run(flat.ctypes.data, None, None, whole, 0, 0)
    if whole < flat.size:
        rest = np.resize(flat[whole:], LANES)
        run(rest.ctypes.data, None, None, LANES, 0, 0)
        flat[whole:] = rest[: flat.size - whole]
    return uniforms


def scrambled(
    directions: NDArray[np.uint32], first: NDArray[np.uint32], keys: NDArray[np.uint32], count: int
) -> Array | None:
    """`count` points of the unit cube in Gray-code order from the word `first`, one row each.

    The arrays have a column for each dimension, and `directions` more up to a multiple of `LANES`.
    The rows of `keys` are an addend and a factor for each round, then 20 final digits.
    None where there is no native code.
    """
    processor, width = native.host(), len(first)
    if processor is None or not count * width:
        return None
    state = np.zeros((1 + len(keys), directions.shape[1]), np.uint32)
    state[0, :width], state[1:, :width] = first, keys
    points = np.empty(count * width + LANES)  # each row's last vector runs into the next row
    run = processor.routine(_scramble)
    run(points.ctypes.data, directions.ctypes.data, state.ctypes.data, count, width, state.shape[1])
    return points[:-LANES].reshape(count, width)


def _quantiles(code: Writer) -> None:
    """In place, on `i` values at `a`."""
    with code.width(LANES), code.loop("%i", LANES) as start:
        address = code.address("%a", start)
        u = code.load(address)
        q, mirrored = code.subtract(u, 0.5), code.subtract(1.0, u)
        inner = code.subtract(0.180625, code.multiply(q, q))
        centre = [code.polynomial(inner, each) for each in _CENTRE]
        centre[0] = code.multiply(centre[0], code.intrinsic("fabs", q))
        lesser = code.select(code.compare("olt", q, 0.0), u, mirrored)
        (logarithm,), _ = elementary.logarithm(code, lesser)
        r = code.intrinsic("sqrt", code.subtract(0.0, logarithm))
        outer = code.subtract(r, 1.6)
        is_central = code.compare("oge", inner, 0.0)
        size = code.divide(
            *(
                code.select(is_central, ours, code.polynomial(outer, theirs))
                for ours, theirs in zip(centre, _TAIL, strict=True)
            )
        )
        is_far = code.compare("ogt", r, 5.0)

        def with_far_tail() -> str:
            far = code.divide(*(code.polynomial(code.subtract(r, 5.0), c) for c in _FAR_TAIL))
            return code.select(is_far, far, size)

        flags = code.let(f"bitcast {code.typed('i1')} {is_far} to i{LANES}")
        mended = code.replace_when(code.let(f"icmp ne i{LANES} {flags}, 0"), size, with_far_tail)
        code.store(code.intrinsic("copysign", mended, q), address)


def _scramble(code: Writer) -> None:
    """`i` rows of `j` values at `a`, from directions at `b` and a state at `c`, in rows of `k`."""
    kind = f"<{LANES} x i32>"
    code.declarations.add(f"declare {kind} @llvm.bitreverse.v{LANES}i32({kind})")
    code.declarations.add("declare i64 @llvm.cttz.i64(i64, i1)")

    def place(base: str, row: str | int, column: str) -> str:
        offset = code.let(f"add i64 {code.let(f'mul i64 {row}, %k')}, {column}")
        return code.let(f"getelementptr i32, ptr {base}, i64 {offset}")

    def words(base: str, row: str | int, column: str) -> str:
        return code.let(f"load {kind}, ptr {place(base, row, column)}, align 4")

    def as_reals(words: str) -> str:
        return code.let(f"uitofp {kind} {words} to {code.typed()}")

    with code.width(LANES), code.loop("%i") as number:
        digit = code.let(f"call i64 @llvm.cttz.i64(i64 {code.let(f'add i64 {number}, 1')}, i1 1)")
        target = code.address("%a", code.let(f"mul i64 {number}, %j"))
        with code.loop("%j", LANES) as start:
            word, *keys, final = (words("%c", row, start) for row in range(2 * ROUNDS + 2))
            following = code.let(f"xor {kind} {word}, {words('%b', digit, start)}")
            code.do(f"store {kind} {following}, ptr {place('%c', 0, start)}, align 4")
            for addend, factor in zip(keys[::2], keys[1::2], strict=True):
                word = code.let(f"add {kind} {word}, {addend}")
                word = code.let(f"xor {kind} {word}, {code.let(f'mul {kind} {word}, {factor}')}")
            word = code.let(f"call {kind} @llvm.bitreverse.v{LANES}i32({kind} {word})")
            offset = code.multiply(code.add(as_reals(final), 0.5), 2.0**-52)
            point = code.multiply_add(as_reals(word), 2.0**-32, offset)
            code.store(point, code.address(target, start))


ROUTINES = [(_quantiles,), (_scramble,)]
