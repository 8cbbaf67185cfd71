"""A market file, and what each trade takes from it."""
