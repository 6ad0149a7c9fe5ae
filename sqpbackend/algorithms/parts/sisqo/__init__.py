"""Parts that only `sisqo` uses."""
