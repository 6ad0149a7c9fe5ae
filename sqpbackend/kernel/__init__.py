"""Evaluate one expression graph on many draws at once."""

from sqpbackend.kernel.kernel import BoundKernel, Kernel
from sqpbackend.kernel.summary import Summary

__all__ = ["BoundKernel", "Kernel", "Summary"]
