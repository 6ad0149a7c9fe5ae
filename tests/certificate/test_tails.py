"""Laws whose moments are known: those that lack one are refused, and the rest are solved."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import sqpbackend
from sqpbackend.certificate import tails
from sqpbackend.certificate.tails import too_heavy

HEAVY = {
    "Cauchy": lambda rng, size: rng.standard_cauchy(size),
    "t(1.5)": lambda rng, size: rng.standard_t(1.5, size),
    "Pareto(1.1)": lambda rng, size: 1 + rng.pareto(1.1, size),
    "seldom Cauchy": lambda rng, size: rng.standard_cauchy(size) * (rng.random(size) < 0.05),
}
LIGHT = {
    "t(3)": lambda rng, size: rng.standard_t(3, size),
    "lognormal(1.5)": lambda rng, size: rng.lognormal(0, 1.5, size),
    "lognormal(2.5)": lambda rng, size: rng.lognormal(0, 2.5, size),
    "bounded Pareto": lambda rng, size: rng.uniform(1e4**-1.1, 1, size) ** (-1 / 1.1),
    "rare outcomes": lambda rng, size: (
        rng.normal(size=size) + rng.choice([0, 1e3, 1e6], size, p=[0.9949, 5e-3, 1e-4])
    ),
}


def surveyed(law, seed, entries, unit=1.0):
    rng = np.random.default_rng(seed)
    return too_heavy(lambda count, some: unit * (law(rng, (count, len(some))) + 7), entries)


@pytest.mark.parametrize("law", HEAVY)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_gradient_with_no_variance(law, unit):
    assert surveyed(HEAVY[law], 0, np.array([1]), unit).order < 1.8


@pytest.mark.parametrize("law", LIGHT)
def test_no_alarm_among_hundreds_of_entries(law):
    assert surveyed(LIGHT[law], 0, np.arange(1, 201)) is None


def test_the_objective_needs_only_a_mean():
    assert surveyed(HEAVY["t(1.5)"], 0, np.array([0])) is None


def solve(loss, law, **options):
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi")
    options = {"print_level": 0, "distribution": law, **options}
    solver = sqpbackend.nlpsol("S", "stosqp", {"x": x, "xi": xi, "f": loss(x - xi)}, options)
    return float(solver(x0=2)["x"]), solver.stats()


@pytest.mark.parametrize(
    "options",
    [{}, {"sampling": "plain"}, {"tol": 1e-3}, {"tol": 100.0}, {"max_samples": 200_000}]
    + [
        {"algorithm": name, **tol}
        for name in ("ss_sqp", "tr_stosqp", "tr_sqp_storm", "sisqo", "active_set")
        for tol in ({}, {"tol": 1e-2})
    ],
    ids=str,
)
def test_cauchy_noise_is_refused_early(options):
    _, ending = solve(lambda r: r**2, stats.cauchy(3), **options)
    assert ending["return_status"] == "Invalid_Number_Detected", ending["message"]
    assert "tail index" in ending["message"]
    assert ending["n_samples"] < 3 * 10**6


def test_the_message_names_what_is_heavy():
    assert solve(ca.fabs, stats.levy())[1]["message"].startswith("f has too heavy a tail")
    x, xi = ca.SX.sym("x", 2), ca.SX.sym("xi")
    nlp = {"x": x, "xi": xi, "f": ca.sumsqr(x) + x[1] * xi}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"print_level": 0, "distribution": stats.t(1.5)})
    solver()
    assert solver.stats()["message"].startswith("The slope of f in x[1] has too heavy a tail")


@pytest.mark.parametrize(
    ("loss", "law", "expected"),
    [
        (lambda r: r**2, stats.t(3, 3), 3),
        (lambda r: r**2, stats.lognorm(1.5), np.exp(1.125)),
        (lambda r: r**2, stats.truncpareto(1.1, 1000), stats.truncpareto(1.1, 1000).mean()),
        (lambda r: ca.log(1 + r**2), stats.cauchy(3), 3),
    ],
)
def test_long_tails_with_the_moments_are_solved(loss, law, expected):
    found, ending = solve(loss, law)
    assert ending["success"], ending["message"]
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("loss", "law", "is_surveyed"),
    [
        (lambda x, xi: (x - xi**2 / 3) ** 2, stats.expon(), False),
        (lambda x, xi: (x - xi**5 / 3) ** 2, stats.norm(), True),
        (lambda x, xi: x**2 + ca.fmax(xi**2 - x, 0) ** 2, stats.expon(), False),
        (lambda x, xi: (x - 1 / xi) ** 2, stats.norm(), True),
        (lambda x, xi: (x - ca.exp(xi)) ** 2, stats.expon(), True),
        (lambda x, xi: (x - xi) ** 2, stats.t(1.5), True),
    ],
)
def test_only_a_low_power_of_a_light_law_is_spared_the_survey(loss, law, is_surveyed, monkeypatch):
    surveys = []
    monkeypatch.setattr(tails, "too_heavy", lambda *arguments: surveys.append(1))
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi")
    options = {"print_level": 0, "distribution": law, "tol": 1e3}
    sqpbackend.nlpsol("S", "stosqp", {"x": x, "xi": xi, "f": loss(x, xi)}, options)()
    assert bool(surveys) == is_surveyed


def test_a_long_product_of_bounded_draws_is_refused():
    """Its mean is 1, of which a sample of thousands shows about three quarters."""
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi", 40)
    nlp = {"x": x, "xi": xi, "f": (x - math.prod(ca.vertsplit(xi))) ** 2}
    options = {"print_level": 0, "distribution": stats.uniform(np.zeros(40), 2)}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, options)
    solver()
    assert "too heavy a tail" in solver.stats()["message"]
