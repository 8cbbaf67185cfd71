"""How a fitted local volatility moves with its market, and the reverse pass through its fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.programs import on_host_cpu, stage
from jaxmc.finance.implied.calibration import fitted
from jaxmc.finance.implied.quotes import Quotes
from jaxmc.finance.models.curves import lifted
from jaxmc.finance.models.refitted_vol import FitSlopes

# The share of the spot over which the curvature is taken. A smaller one would measure the roughness of the fit.
_BUMP = 0.01


@on_host_cpu
@stage
def fit_slopes(quotes: Quotes, nodes: Array) -> FitSlopes:
    """Each has the shape of the local volatilities."""

    def slopes_at(spot: Array) -> Array:
        def vols(moves: Array) -> Array:
            moved = {"spot": spot + moves[0], "vols": quotes.vols + moves[1], "rate": lifted(quotes.rate, moves[2])}
            return fitted(quotes._replace(**moved).after(moves[3]), nodes).vols

        return jnp.moveaxis(jax.jacfwd(vols)(jnp.zeros(4, spot.dtype)), -1, 0)

    bump = _BUMP * quotes.spot
    below, (spot, *others), above = lax.map(slopes_at, quotes.spot + bump * np.array([-1, 0, 1], bump.dtype))
    return FitSlopes(spot, (above[0] - below[0]) / (2 * bump), *others)


@on_host_cpu
@stage
def pulled_back_to_quotes(quotes: Quotes, nodes: Array, in_vols: Float[Array, "rows times nodes"]) -> Quotes:
    """From each row of derivatives in the local volatilities, to one of those in the quotes' numbers."""
    _, pull_back = jax.vjp(lambda quotes: fitted(quotes, nodes).vols, quotes)
    return jax.vmap(pull_back)(in_vols)[0]
