"""Sets runs made in lockstep beside the same runs made by the plugin."""

from collections.abc import Mapping
from typing import Any

from benchmarks.papers.campaign import Key
from benchmarks.tables import print_table


def print_audit(by_plugin: Mapping[Key, Any], in_lockstep: Mapping[Key, Any]) -> None:
    """Each outcome has a `residual` and a number of `iterations`."""
    print("\nFinal residual (iterations) of runs repeated by the plugin on the same draws:")
    rows = []
    for key, outcome in by_plugin.items():
        cells = (f"{run.residual:.6e} ({run.iterations:,})" for run in (outcome, in_lockstep[key]))
        rows.append([", ".join(map(str, key)), *cells])
    print_table(["run", "plugin", "lockstep"], rows)
