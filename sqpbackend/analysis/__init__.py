"""Judging points out of sample."""

from sqpbackend.analysis.point import PointEstimate, estimate_point

__all__ = ["PointEstimate", "estimate_point"]
