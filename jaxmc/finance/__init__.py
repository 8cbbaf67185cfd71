"""Joins a model and a payoff into a fold over Gaussian noise. It knows nothing of sampling."""
