"""Fast copies of the published `tr_stosqp` and `active_set`, for their full experiments.

Many of those runs take all 100,000 iterations, which adds up to days of the plugins' time. Here one
iteration is a CasADi graph, and the vector kernel steps many runs through it at once. Each run
reads the draws that the plugin would, so the two can be compared run by run.
"""
