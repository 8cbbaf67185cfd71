"""A netting set's value on each path at each time: by closed forms, and by regressions."""
