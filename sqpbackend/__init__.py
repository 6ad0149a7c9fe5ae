"""Stochastic SQP for CasADi and Pyomo models under uncertainty."""

from sqpbackend.kernel.head_start import compiling_meanwhile as _compiling_meanwhile

with _compiling_meanwhile():
    from sqpbackend import plugin, report
    from sqpbackend.algorithms.registry import register_algorithm
    from sqpbackend.distributions.scenarios import Scenarios
    from sqpbackend.errors import ModelError, OptionError
    from sqpbackend.frontends.casadi.opti import opti_solver
    from sqpbackend.frontends.casadi.solver import nlpsol
    from sqpbackend.frontends.pyomo import declare_first_stage, declare_random, declare_risk
    from sqpbackend.problem.rules import Chance, CVaR, Mean

__all__ = [
    "CVaR",
    "Chance",
    "Mean",
    "ModelError",
    "OptionError",
    "Scenarios",
    "declare_first_stage",
    "declare_random",
    "declare_risk",
    "nlpsol",
    "opti_solver",
    "plugin",
    "register_algorithm",
    "report",
]
