"""From a file, a data frame or a list of dicts to trades."""
