"""The record that an iterative mixture method keeps of its iterations."""

import equinox as eqx
from jaxtyping import Array, Float, PyTree


class History(eqx.Module):
    """One row for each iteration. A method that does not measure an optional field leaves it None.

    Attributes:
        weights: the mixture weights *used* at each iteration, so the first row is the starting point.
        value: the estimate from that iteration's samples alone.
        variance: its variance per sample, which is the figure that the papers print.
        effective_samples: (Σω)² / Σω² over the importance weights ω.
        perplexity: the exponential of the entropy of the normalised importance weights, over their number. It
            estimates exp(-KL(target ‖ proposal)), and is 1 for a perfect proposal.
        log_normaliser: the logarithm of the mean importance weight, which estimates the target's integral.
    """

    weights: Float[Array, "iterations components"]
    value: PyTree[Float[Array, "iterations ..."]]
    variance: PyTree[Float[Array, "iterations ..."]]
    effective_samples: Float[Array, " iterations"] | None = None
    perplexity: Float[Array, " iterations"] | None = None
    log_normaliser: Float[Array, " iterations"] | None = None
