"""AC optimal power flow on PGLib-OPF networks, as CPU time over Ipopt's on the mean prices.

pip install ".[networks]"
python -m benchmarks.networks                        # the manual's table
python -m benchmarks.networks case2853_sdet__sad     # any others, each in a row of its own
"""

import sys

import casadi as ca
import numpy as np

import sqpbackend
from benchmarks.tables import print_table
from benchmarks.timing import in_fresh_process, seconds
from models.power_flow import pglib, power_flow
from models.reference import ReferenceProblem

GROUPS = {
    "3 to 14": "case3_lmbd case5_pjm__api case14_ieee case14_ieee__sad",
    "24 to 60": "case24_ieee_rts__sad case30_ieee case39_epri__api case57_ieee case60_c__sad",
    "73 to 300": "case73_ieee_rts__api case89_pegase case118_ieee case179_goc__sad case300_ieee",
    "500 to 2,737": "case500_goc__api case793_goc case1354_pegase__sad case2737sop_k",
}
OVERLOADED = "case118_ieee case300_ieee case500_goc"
SAME_COST = 1e-4
IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def model(name: str, noise: float, load: float) -> ReferenceProblem:
    network = pglib(name)
    network.bus[:, 2:4] *= load
    return power_flow(network, noise)


def solve(problem: ReferenceProblem, by_ipopt: bool) -> tuple[ca.DM, str]:
    if by_ipopt:
        solver = ca.nlpsol("I", "ipopt", problem.nlp, IPOPT)
    else:
        law = {"distribution": problem.distribution} if problem.distribution else {}
        solver = sqpbackend.nlpsol("S", "stosqp", problem.nlp, {"print_level": 0, **law})
    x, ending = solver(**problem.arguments)["x"], solver.stats()
    return x, "solved" if ending["success"] else ending["return_status"]


def run(name: str, noise: float, load: float, by_ipopt: bool) -> tuple[float, float, str]:
    """Seconds with building counted, the true cost, and the status."""
    taken, (x, status) = seconds(solve, model(name, noise, load), by_ipopt)
    mean = model(name, 0.0, load).nlp
    return taken, float(ca.Function("cost", [mean["x"]], [mean["f"]])(x)), status


def ratios(name: str, load: float) -> list[float]:
    """With known prices, then random ones. Infinite unless we end as Ipopt does, or cheaper."""
    theirs, cost, status = in_fresh_process(run, name, 0.0, load, True)
    limit = (1 + SAME_COST) * cost if status == "solved" else np.inf
    runs = [in_fresh_process(run, name, noise, load, False) for noise in (0.0, 0.1)]
    return [t / theirs if end == status and f <= limit else np.inf for t, f, end in runs]


def row(label: str, names: str, load: float = 1.0) -> list:
    known, random = np.transpose([ratios(name, load) for name in names.split()])
    figures = np.median(known), known.max(), np.median(random), random.max()
    return [label, known.size, *(f"{figure:.1f}" for figure in figures)]


if __name__ == "__main__":
    groups = [(name, name) for name in sys.argv[1:]] or [
        *GROUPS.items(),
        ("118 to 500, infeasible at twice the load", OVERLOADED, 2.0),
    ]
    print_table(
        ["buses", "networks", "known prices, median", "worst", "random prices, median", "worst"],
        (row(*group) for group in groups),
    )
