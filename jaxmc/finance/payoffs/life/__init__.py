"""Contracts that have begun: from their past fixings to what is left of them."""
