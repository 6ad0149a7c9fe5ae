"""Parts that only `ss_sqp` uses."""
