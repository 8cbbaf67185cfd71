"""One module per peer, each with `pricer(case, dtype, variant)`, which returns a function from paths to a `Quote`."""
