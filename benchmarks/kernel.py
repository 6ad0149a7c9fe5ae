"""Value and gradient per draw on one thread: the kernel against CasADi's map and its gcc JIT.

    python -m benchmarks.kernel [speed] [cold] [scale]

Exits with 1 if the kernel is under 15 times faster than map or 4 times faster than the JIT.
"""

import contextlib
import multiprocessing
import shutil
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from models.logistic import logistic
from models.pendulum import pendulum
from sqpbackend.kernel import Kernel

CHUNK = 500
JIT = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2", "-march=native"]}}
PROBLEMS = {"pendulum": (pendulum, 20_000), "logistic": (lambda: logistic(rows=1), 500_000)}


def best_time(work: Callable[[], Any], number: int = 1) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=number, repeat=7)) / number


def value_and_gradient(nlp: dict[str, Any], **options: Any) -> ca.Function:
    output = ca.vertcat(nlp["f"], ca.gradient(nlp["f"], nlp["x"]))
    return ca.Function("both", [nlp["x"], nlp["xi"]], [output], {"cse": True, **options})


def inputs(function: ca.Function, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return 0.3 * rng.normal(size=function.nnz_in(0)), rng.normal(size=(count, function.nnz_in(1)))


def casadi_mean(function: ca.Function, point: np.ndarray, draws: np.ndarray) -> Callable[[], Any]:
    """CasADi at its best: a summing map, called through a buffer so that nothing is converted."""
    buffer, evaluate = function.map(CHUNK, [True, False], [True]).buffer()
    total = np.zeros(function.nnz_out(0))
    buffer.set_arg(0, point.data)
    buffer.set_res(0, total.data)

    def mean() -> np.ndarray:
        result = np.zeros_like(total)
        for chunk in draws.reshape(len(draws) // CHUNK, -1):
            buffer.set_arg(1, chunk.data)
            evaluate()
            result += total
        return result / len(draws)

    return mean


def race(name: str) -> bool:
    build, count = PROBLEMS[name]
    nlp = build().nlp
    function = value_and_gradient(nlp)
    point, draws = inputs(function, count)
    kernel = Kernel(function)
    ours = best_time(lambda: kernel.bind(point).summarize(draws)) / count
    spread = best_time(lambda: kernel.bind(point).summarize(draws, spread=True)) / count
    call = best_time(lambda: kernel.bind(point).summarize(draws[:1]), number=1000)
    print(f"{name}: {kernel.description}, {kernel.operations} operations")
    print(f"  kernel {ours * 1e9:.0f} ns, with spread {spread * 1e9:.0f} ns")
    print(f"  bind and summarize one draw {call * 1e6:.0f} us")
    passed, expected = True, kernel.bind(point).summarize(draws).mean
    for rival, options, needed in (("map", {}, 15), ("gcc JIT", JIT, 4)):
        if options and not shutil.which("gcc"):
            print(f"  {rival}: not measured, there is no gcc")
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            mean = casadi_mean(value_and_gradient(nlp, **options), point, draws)
            np.testing.assert_allclose(mean(), expected, atol=1e-10)
            theirs = best_time(mean) / count
            del mean  # CasADi removes its files now, while their folder exists
        print(f"  {rival} {theirs * 1e9:.0f} ns: {theirs / ours:.1f} times slower (needs {needed})")
        passed &= theirs >= needed * ours
    return passed


def first_result(function: ca.Function) -> float:
    point, draws = inputs(function, 32)
    start = time.process_time()
    Kernel(function).bind(point).summarize(draws)
    return time.process_time() - start


def cold() -> None:
    for name, (build, _) in PROBLEMS.items():
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            times = pool.map(first_result, [value_and_gradient(build().nlp)] * 3, chunksize=1)
        print(f"{name}: first result in a fresh process after {min(times) * 1e3:.0f} ms")


def scale() -> None:
    """Tracking a random target, with as many random inputs as states; then long pendulums."""
    for size in (656, 6_554, 65_536):
        x, xi = ca.SX.sym("x", 2 * size), ca.SX.sym("xi", size)
        cost = ca.sumsqr(x[:size] - ca.sin(xi)) + 0.01 * ca.sumsqr(x[size:])
        function = value_and_gradient({"x": x, "xi": xi, "f": cost})
        setup = first_result(function)
        point, draws = inputs(function, 64)
        bound = Kernel(function).bind(point)
        each = best_time(lambda bound=bound, draws=draws: bound.summarize(draws)) / len(draws)
        print(
            f"{function.n_instructions()} instructions, {2 * size} variables: "
            f"ready in {setup:.2f} s, {each * 1e6:.0f} us per draw"
        )
    for steps in (900, 9_000):
        function = value_and_gradient(pendulum(steps).nlp)
        setup = first_result(function)
        print(f"{function.n_instructions()} instructions, {steps} steps: ready in {setup:.2f} s")


if __name__ == "__main__":
    parts = sys.argv[1:] or ["speed", "cold", "scale"]
    results = [race(name) for name in PROBLEMS] if "speed" in parts else []
    if "cold" in parts:
        cold()
    if "scale" in parts:
        scale()
    sys.exit(not all(results))
