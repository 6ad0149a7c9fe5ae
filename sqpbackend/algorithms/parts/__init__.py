"""The pieces from which methods are built."""
