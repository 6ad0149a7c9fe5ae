"""Noise and small linear algebra as CasADi graphs with no loops left in them."""

import itertools

import casadi as ca

_SWEEPS = 5  # of Jacobi's method, which reach round-off for matrices as small as the papers'


def gradient_noise(size: int, deviation: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """What `NoisyOracle` with correlated noise adds to a value and its gradient, and the draws."""
    draws = ca.SX.sym("gradient_draws", size + 2)
    return deviation * draws[0], deviation * (draws[2:] + draws[1]), draws


def hessian_noise(size: int, deviation: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Likewise. NumPy fills the matrix of draws by rows, and only the upper triangle is used."""
    draws = ca.SX.sym("hessian_draws", size * size)
    return deviation * ca.triu2symm(ca.triu(ca.reshape(draws, size, size).T)), draws


def spectral_norm(symmetric: ca.SX) -> ca.SX:
    """By cyclic Jacobi rotations."""
    size = symmetric.size1()
    a = [[ca.densify(symmetric[i, j]) for j in range(size)] for i in range(size)]
    for _, (p, q) in itertools.product(range(_SWEEPS), itertools.combinations(range(size), 2)):
        gap, off = 0.5 * (a[q][q] - a[p][p]), a[p][q]
        tangent = off / (gap + ca.copysign(ca.sqrt(gap**2 + off**2) + 1e-100, gap))
        cosine = 1 / ca.sqrt(1 + tangent**2)
        sine = tangent * cosine
        a[p][p], a[q][q] = a[p][p] - tangent * off, a[q][q] + tangent * off
        a[p][q] = a[q][p] = ca.SX(0.0)
        for r in sorted(set(range(size)) - {p, q}):
            first, second = a[r][p], a[r][q]
            a[r][p] = a[p][r] = cosine * first - sine * second
            a[r][q] = a[q][r] = sine * first + cosine * second
    return ca.norm_inf(ca.vertcat(*(a[i][i] for i in range(size))))
