"""Parts that only `tr_stosqp` uses."""
