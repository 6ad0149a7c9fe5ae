"""The CasADi front end."""

from sqpbackend.frontends.casadi.opti import opti_solver
from sqpbackend.frontends.casadi.solver import nlpsol

__all__ = ["nlpsol", "opti_solver"]
