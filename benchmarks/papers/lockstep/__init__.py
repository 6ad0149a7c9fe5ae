"""Fast copies of the two published schemes whose runs mostly take all 100,000 iterations.

The full experiments need half a billion such iterations, which is days of the plugins' time. Here
one iteration is a CasADi graph, and the vector kernel steps many runs through it at once. Each run
reads the draws that the plugin would, so the two can be compared run by run.
"""
