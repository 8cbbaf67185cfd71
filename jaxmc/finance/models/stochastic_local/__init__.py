"""Stochastic-local volatility: the model, its scheme, and the fit of its leverage."""
