"""The CasADi front end."""

from sqpbackend.frontends.casadi.solver import Solver, nlpsol

__all__ = ["Solver", "nlpsol"]
