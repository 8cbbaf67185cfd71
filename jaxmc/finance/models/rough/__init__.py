"""Rough volatility."""
