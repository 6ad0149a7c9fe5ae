"""Judging points out of sample, and the uncertainty of a solution."""

from sqpbackend.analysis.findings import Comparison, PointEstimate
from sqpbackend.analysis.study import Study

__all__ = ["Comparison", "PointEstimate", "Study"]
