"""How a fitted local volatility moves with its market."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc.core.programs import stage
from jaxmc.finance.implied.calibration import fitted
from jaxmc.finance.implied.quotes import Quotes
from jaxmc.finance.models.curves import lifted
from jaxmc.finance.models.refitted_vol import FitSlopes

# The share of the spot over which the curvature is taken. A smaller one would measure the roughness of the fit.
_BUMP = 0.01


@stage
def fit_slopes(quotes: Quotes, nodes: Array) -> FitSlopes:
    """Each has the shape of the local volatilities."""

    def slopes_at(spot: Array) -> Array:
        def vols(moves: Array) -> Array:
            moved = {"spot": spot + moves[0], "vols": quotes.vols + moves[1], "rate": lifted(quotes.rate, moves[2])}
            return fitted(quotes._replace(**moved), nodes).vols

        return jnp.moveaxis(jax.jacfwd(vols)(jnp.zeros(3, spot.dtype)), -1, 0)

    bump = _BUMP * quotes.spot
    below, (spot, vols, rate), above = lax.map(slopes_at, quotes.spot + bump * np.array([-1, 0, 1], bump.dtype))
    return FitSlopes(spot, (above[0] - below[0]) / (2 * bump), vols, rate)
