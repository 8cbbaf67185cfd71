"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

Matplotlib is imported at the first call, so that jaxmc works without it.
"""

from jaxmc.plot.draws import paths, weight_diagnostics
from jaxmc.plot.estimates import comparison, convergence
from jaxmc.plot.exercise import exercise_boundary
from jaxmc.plot.learning import kernel_weights, shift_trajectory
from jaxmc.plot.profiles import exposure

__all__ = [
    "comparison",
    "convergence",
    "exercise_boundary",
    "exposure",
    "kernel_weights",
    "paths",
    "shift_trajectory",
    "weight_diagnostics",
]
