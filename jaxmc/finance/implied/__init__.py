"""Implied volatilities: from a price, and to a local volatility."""
