"""Parts that only `ra_sqp` uses."""
