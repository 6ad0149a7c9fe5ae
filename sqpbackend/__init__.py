"""Stochastic SQP for CasADi and Pyomo models whose objective is an expectation."""

from sqpbackend import plugin
from sqpbackend.algorithms import register_algorithm
from sqpbackend.distributions import Scenarios
from sqpbackend.errors import ModelError, OptionError
from sqpbackend.frontends.casadi import nlpsol
from sqpbackend.frontends.pyomo import declare_random

__all__ = [
    "ModelError",
    "OptionError",
    "Scenarios",
    "declare_random",
    "nlpsol",
    "plugin",
    "register_algorithm",
]
