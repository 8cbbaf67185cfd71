"""Random interest rates: alone, and as the rate of an equity model."""
