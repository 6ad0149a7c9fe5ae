"""Time the translation of Pyomo models against Pyomo writing their .nl files.

    python benchmarks/translation.py [--size 100000] [--repeats 3]

Exits with 1 if a translation takes more than three times as long as the writer.
"""

import argparse
import gc
import io
import sys
import time
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from sqpbackend.frontends.pyomo.components import active_parts
from sqpbackend.frontends.pyomo.instance import read_instance
from sqpbackend.frontends.pyomo.prepare import prepare
from sqpbackend.frontends.pyomo.translation import translate

ALLOWED_RATIO = 3.0


def nonlinear(size: int) -> Any:
    """A discretised nonlinear system: one constraint for each step."""
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(size + 1), initialize=0.1)
    m.u = pyo.Var(range(size), bounds=(-1, 1), initialize=0)
    m.h = pyo.Param(mutable=True, initialize=0.01)
    m.step = pyo.Constraint(
        range(size), rule=lambda m, k: m.z[k + 1] == m.z[k] + m.h * (m.u[k] - pyo.sin(m.z[k]))
    )
    m.cost = pyo.Objective(expr=sum((m.z[k] - 1) ** 2 + 0.1 * m.u[k] ** 2 for k in range(size)))
    return m


def linear(size: int) -> Any:
    """Five terms in each constraint, with coefficients that all differ: the writer's best case."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size + 4), bounds=(0, None))
    m.row = pyo.Constraint(
        range(size),
        rule=lambda m, k: sum((1 + j + k / size) * m.x[k + j] for j in range(5)) >= k / size,
    )
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def deep(size: int) -> Any:
    """One expression nested `size` times, where nothing can be done in bulk."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(size), initialize=0.1)
    m.state = pyo.Expression(range(size))
    previous = 0
    for k in range(size):
        m.state[k] = pyo.sin(previous + m.u[k])
        previous = m.state[k]
    m.cost = pyo.Objective(expr=previous)
    return m


def best_time(work: Callable[[Any], Any], model: Any, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.process_time()
        work(model)
        times.append(time.process_time() - start)
    return min(times)


def write_nl(model: Any) -> None:
    NLWriter().write(model, io.StringIO(), linear_presolve=False, scale_model=False)


def translate_and_read(model: Any) -> None:
    read_instance(model, translate(model, *active_parts(model)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{'CPU seconds':12}{'.nl':>8}{'translate':>11}{'ratio':>7}{'solve again':>13}")
    worst = 0.0
    for build in nonlinear, linear:
        model = build(arguments.size)
        ours = best_time(translate_and_read, model, arguments.repeats)
        theirs = best_time(write_nl, model, arguments.repeats)
        prepare(model)
        again = best_time(prepare, model, arguments.repeats)
        print(f"{build.__name__:12}{theirs:8.2f}{ours:11.2f}{ours / theirs:7.2f}{again:13.2f}")
        worst = max(worst, ours / theirs)
    # The writer is left out here: it takes minutes on a chain this long.
    for size in arguments.size // 10, arguments.size:
        seconds = best_time(translate_and_read, deep(size), arguments.repeats)
        print(f"nested {size} deep: {seconds:.2f}")
    return int(worst > ALLOWED_RATIO)


if __name__ == "__main__":
    sys.exit(main())
