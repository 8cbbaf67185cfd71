"""What every other layer stands on: the fold's interface, checks, results, numerics and the hardware's choices."""
