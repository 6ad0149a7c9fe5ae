"""Reproducible streams of draws from whatever the user calls a distribution."""

from sqpbackend.distributions.distribution import Distribution, independent
from sqpbackend.distributions.scenarios import Scenarios
from sqpbackend.distributions.specs import as_distribution
from sqpbackend.distributions.streams import PlainStream, SobolStream
from sqpbackend.distributions.tables import Table, chunk_rows

__all__ = [
    "Distribution",
    "PlainStream",
    "Scenarios",
    "SobolStream",
    "Table",
    "as_distribution",
    "chunk_rows",
    "independent",
]
