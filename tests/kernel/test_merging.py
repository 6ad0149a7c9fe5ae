import casadi as ca
import numpy as np
import pytest

from sqpbackend.kernel import Kernel


def test_a_simulation_written_twice_is_run_once():
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi")

    def simulated():
        state = xi
        for _ in range(50):
            state = state + x * ca.sin(state)
        return state

    once, twice = (
        Kernel(ca.Function("f", [x, xi], [ca.vcat([simulated() for _ in range(count)])]))
        for count in (1, 2)
    )
    draws = np.linspace(-2, 2, 40)[:, None]
    assert twice.operations == once.operations
    np.testing.assert_array_equal(
        twice.bind([0.1]).each(draws), np.tile(once.bind([0.1]).each(draws), 2)
    )


@pytest.mark.parametrize("seed", range(20))
def test_graphs_full_of_repeats_give_casadis_bits(seed):
    rng, x, xi = np.random.default_rng(seed), ca.SX.sym("x", 2), ca.SX.sym("xi", 2)
    nodes, steps = [*ca.vertsplit(x), *ca.vertsplit(xi), ca.SX(0.3)], []
    for _ in range(150):
        kinds = [ca.plus, ca.minus, ca.times, ca.fmin, lambda a, b: a / (1 + b**2)]
        fresh = rng.choice(kinds), *rng.integers(len(nodes), size=2)
        steps.append(steps[rng.integers(len(steps))] if steps and rng.random() < 0.4 else fresh)
        operation, *operands = steps[-1]
        nodes.append(operation(*(nodes[at] for at in rng.permutation(operands))))
    function = ca.Function("f", [x, xi], [ca.vcat(nodes[::7])])
    point, draws = rng.normal(size=2), rng.normal(size=(45, 2))
    np.testing.assert_array_equal(
        Kernel(function).bind(point).each(draws), function(point, draws.T).full().T
    )
