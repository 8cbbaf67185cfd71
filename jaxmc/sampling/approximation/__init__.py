"""Stochastic approximation of the parameter that minimises a variance."""
