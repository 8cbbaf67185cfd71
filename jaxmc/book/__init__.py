"""Books of trades: reading them, pricing them in batches, and writing the results."""
