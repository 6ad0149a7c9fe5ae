"""Parts that only `active_set` uses."""
