"""Families H(θ, X) whose mean does not depend on θ, beyond shifts of a Gaussian vector."""
