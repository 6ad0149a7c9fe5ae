"""Which algorithm and which stopping test a problem gets, or why the user's choice will not do."""

from sqpbackend.algorithms import Algorithm, find_algorithm
from sqpbackend.algorithms.ra_sqp.method import RaSqp
from sqpbackend.algorithms.ra_sqp.under_risk import RaSqpUnderRisk
from sqpbackend.certificate.risk_test import RiskTest
from sqpbackend.certificate.stopping import StoppingTest
from sqpbackend.driver.solve_options import DEFAULT_ALGORITHM
from sqpbackend.errors import ModelError
from sqpbackend.problem import Problem
from sqpbackend.risk.sampled_problem import SampledProblem


def method_and_test(problem: Problem, name: str) -> tuple[type[Algorithm], type[StoppingTest]]:
    if isinstance(problem, SampledProblem):
        if name != DEFAULT_ALGORITHM:
            first = problem.measures[0]
            raise ModelError(
                f"Algorithm {name!r} takes no sampled constraints, and {first.name} has the rule "
                f"{first.rule!r}. Use algorithm 'auto'."
            )
        return RaSqpUnderRisk, RiskTest
    kind = RaSqp if name == DEFAULT_ALGORITHM else find_algorithm(name)
    if not kind.takes_inequalities:
        problem.refuse_inequalities(f"Algorithm {name!r}")
    return kind, StoppingTest
