"""A solver as a true `casadi.Function`."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

# CasADi's graphs do not own Python callbacks, and crash if one is collected before them.
_alive: list[ca.Callback] = []


def wrap(
    name: str,
    solve: Callable[..., Any],
    inputs: Mapping[str, tuple[tuple[int, int], float]],
    outputs: Mapping[str, tuple[int, int]],
) -> ca.Function:
    """`inputs` gives each shape and default, `outputs` each shape."""

    class Solve(ca.Callback):
        def get_n_in(self) -> int:
            return len(inputs)

        def get_n_out(self) -> int:
            return len(outputs)

        def get_sparsity_in(self, index: int) -> ca.Sparsity:
            return ca.Sparsity.dense(*list(inputs.values())[index][0])

        def get_sparsity_out(self, index: int) -> ca.Sparsity:
            return ca.Sparsity.dense(*list(outputs.values())[index])

        def eval(self, arguments: list[ca.DM]) -> list[ca.DM]:
            return list(solve(*arguments))

    callback = Solve()
    callback.construct(f"{name}_callback")
    _alive.append(callback)
    # A Callback would take an omitted bound for 0; a Function around it can have defaults.
    symbols = [ca.MX.sym(key, *shape) for key, (shape, _) in inputs.items()]
    options = {"default_in": [default for _, default in inputs.values()]}
    return ca.Function(name, symbols, callback.call(symbols), list(inputs), list(outputs), options)
