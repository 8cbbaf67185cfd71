"""The papers' experiments, and their reference values."""

import json
import re
from pathlib import Path

import jax.numpy as jnp

import jaxmc as mc

ROWS = {row["id"]: row for row in json.loads((Path(__file__).parent / "data/paper_values.json").read_text())["rows"]}

DIGITAL = mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(140.0, 1.0)
DIGITAL_PRICE = 0.0596579


def smile(t, spots):
    dip = jnp.exp(-0.1 * t - 0.001 * (spots * jnp.exp(0.05 * t) - 50) ** 2)
    return 0.6 * (1.2 - dip) * jnp.exp(-0.05 * jnp.sqrt(t))


def experiment(row_id):
    """The model, payoff and time steps of a row."""
    given = {name: float(value) for name, value in re.findall(r"(\w+)=([\d.]+)", row_id)}
    match row_id.split()[0]:
        case "basket":
            model = mc.BlackScholes([50.0] * 40, 0.2, 0.05, correlation=given["rho"])
            return model, mc.European(given["K"], 1.0, on=mc.Basket()), None
        case "barrier":
            return mc.BlackScholes(100.0, 0.2, 0.05), mc.Barrier(mc.European(110.0, 2.0), given["L"], dates=24), None
        case "barrier-basket":
            model = mc.BlackScholes([50, 40, 60, 30, 20], 0.2, 0.05, correlation=0.3)
            call = mc.European(given["K"], 2.0, on=mc.Basket())
            return model, mc.Barrier(call, [40, 30, 45, 20, 10], dates=24), None
        case "caplet":
            return mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(given["K"], 1.0, notional=1000.0), 299
        case "asian":
            return mc.BlackScholes(50.0, 0.3, 0.05), mc.Asian(given["K"], 1.0, 64), None
        case "best-of":
            model = mc.LocalVol([50.0] * 12, smile, 0.05, correlation=0.5)
            return model, mc.European(given["K"], 1.0, on=mc.BestOf()), 100


def _strangle(path):
    return jnp.maximum(path[0, 0] - 150, 0) + jnp.maximum(70 - path[0, 0], 0)


# By quadrature, its variance is 9.011 crude, 5.964 under the best shift and 0.2106 under the best two.
STRANGLE = DIGITAL[0], mc.PathPayoff(_strangle, [1.0])
STRANGLE_PRICE = 0.4857879
