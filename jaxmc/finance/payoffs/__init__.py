"""Contracts. Payoffs watch a market and settle an amount, and know nothing of dynamics or sampling."""
