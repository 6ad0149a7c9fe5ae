"""The algorithms, what they have in common, and the registry that names them."""

from sqpbackend.algorithms.base import Algorithm, Iterate, Task
from sqpbackend.algorithms.ra_sqp import RaSqp
from sqpbackend.algorithms.registry import algorithm_names, find_algorithm, register_algorithm

__all__ = [
    "Algorithm",
    "Iterate",
    "RaSqp",
    "Task",
    "algorithm_names",
    "find_algorithm",
    "register_algorithm",
]
