"""The deterministic side of a problem: bounds, constraints and their derivatives."""

from sqpbackend.problem.instance import Instance
from sqpbackend.problem.model import Model, Names
from sqpbackend.problem.problem import ConstraintFunctions, Problem

__all__ = ["ConstraintFunctions", "Instance", "Model", "Names", "Problem"]
