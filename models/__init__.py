"""Reference problems for tests and benchmarks."""
