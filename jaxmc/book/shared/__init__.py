"""Trades that share a model are valued on one set of its paths."""
