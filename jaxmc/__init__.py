"""Monte Carlo in JAX that learns where to sample.

The names below are the public interface. Everything in a submodule is internal, and may change.
"""

from jaxmc.approximation.averaging import window_average
from jaxmc.approximation.truncation import random_truncation
from jaxmc.estimate import Estimate
from jaxmc.integration import expectation
from jaxmc.methods.adaptive import ADIS, NADIS
from jaxmc.methods.crude import Crude
from jaxmc.methods.ris import RIS
from jaxmc.methods.shift import Shift
from jaxmc.models.black_scholes import BlackScholes
from jaxmc.models.cir import CIR
from jaxmc.models.local_vol import LocalVol
from jaxmc.payoffs.asian import Asian
from jaxmc.payoffs.barrier import Barrier
from jaxmc.payoffs.caplet import Caplet
from jaxmc.payoffs.digital import Digital
from jaxmc.payoffs.european import European
from jaxmc.payoffs.path import PathPayoff
from jaxmc.payoffs.underlyings import Basket, BestOf, WorstOf
from jaxmc.pricing import price
from jaxmc.status import EstimateWarning, Status

__all__ = [
    "ADIS",
    "CIR",
    "NADIS",
    "RIS",
    "Asian",
    "Barrier",
    "Basket",
    "BestOf",
    "BlackScholes",
    "Caplet",
    "Crude",
    "Digital",
    "Estimate",
    "EstimateWarning",
    "European",
    "LocalVol",
    "PathPayoff",
    "Shift",
    "Status",
    "WorstOf",
    "expectation",
    "price",
    "random_truncation",
    "window_average",
]
