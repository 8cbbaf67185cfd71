"""Autodiff through an estimate. A derivative is right, or is refused with its reason."""
