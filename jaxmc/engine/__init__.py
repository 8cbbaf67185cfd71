"""Runs an integrand under a sampler: chunks, devices, moments and stopping."""
