"""Several contracts on one set of paths."""
