"""The published experiments, rerun."""
