"""KKT factorisation, projections and quadratic programs, on dense or sparse matrices."""
