"""Ways of sampling that have nothing left to learn."""
