"""Parts that only `tr_sqp_storm` uses."""
