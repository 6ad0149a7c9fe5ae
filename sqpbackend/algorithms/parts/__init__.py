"""The pieces from which methods are built: shared ones here, the others under their method."""
