"""The bias of the time steps, with its own error."""

from jaxtyping import Array

from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.results.estimate import Figure
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import Accuracy, ErrorModel


@jit_if_traced
def judge_bias(summary: Summary, error_model: ErrorModel, price: Array, price_stderr: Array) -> Figure:
    """From a summary of two `Levels`."""
    xp = array_library(summary, error_model, price)
    level, correction = (Accuracy.of(summary.output(index), error_model) for index in range(2))
    # A difference is rounded like the values that it is taken from, not like its own size.
    stderr = 2 * correction.stderr + level.rounding
    # If no path changed, the bias is too small for these paths to show.
    return Figure(0 * price - 2 * correction.value, xp.where(xp.isinf(stderr), price_stderr, stderr))
