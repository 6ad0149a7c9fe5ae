"""Means and variances of the objective and its derivatives over batches of draws."""

from sqpbackend.oracle.batch import Batch
from sqpbackend.oracle.estimate import Estimate, Spread
from sqpbackend.oracle.objective import ObjectiveFunctions
from sqpbackend.oracle.oracle import Oracle
from sqpbackend.oracle.sampler import Sampler

__all__ = ["Batch", "Estimate", "ObjectiveFunctions", "Oracle", "Sampler", "Spread"]
