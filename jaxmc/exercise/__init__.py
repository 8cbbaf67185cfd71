"""Early exercise: a rule learned by regression, the paths that it stops, and the dual bound on what it loses."""
