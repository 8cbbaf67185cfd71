"""Paths that many contracts share. The grid follows from the model alone, and each contract reads its own dates."""
