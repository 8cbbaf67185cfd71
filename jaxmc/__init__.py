"""Monte Carlo in JAX that learns where to sample.

The names below are the public interface. Everything in a submodule is internal, and may change.
"""

from jaxmc import plot as plot
from jaxmc.adaptation import adaptive_expectation
from jaxmc.approximation.averaging import window_average
from jaxmc.approximation.truncation import random_truncation
from jaxmc.book.entry import price_book
from jaxmc.estimate import Estimate
from jaxmc.families.esscher import Esscher
from jaxmc.families.general import ControlVariates, Family
from jaxmc.families.laws import CompoundPoisson, Exponential, Gamma, Poisson
from jaxmc.gradients import GradientCheck, check_gradients, variance_gradient
from jaxmc.integration import expectation
from jaxmc.methods.adaptive import ADIS, NADIS
from jaxmc.methods.auto import Auto
from jaxmc.methods.cross_entropy import CrossEntropy
from jaxmc.methods.crude import Crude
from jaxmc.methods.custom import CustomMethod
from jaxmc.methods.mixture import Mixture
from jaxmc.methods.mode_shift import ModeShift
from jaxmc.methods.pmc import PMC
from jaxmc.methods.ris import RIS
from jaxmc.methods.shift import Shift
from jaxmc.methods.sobol import Sobol
from jaxmc.models.black_scholes import BlackScholes
from jaxmc.models.cir import CIR
from jaxmc.models.curves import Piecewise
from jaxmc.models.custom import CustomModel
from jaxmc.models.heston import Heston
from jaxmc.models.local_vol import LocalVol
from jaxmc.models.merton import Merton
from jaxmc.models.sde import SDE
from jaxmc.models.vol_grid import VolGrid
from jaxmc.payoffs.asian import Asian
from jaxmc.payoffs.barrier import Barrier
from jaxmc.payoffs.caplet import Caplet
from jaxmc.payoffs.custom import CustomPayoff
from jaxmc.payoffs.digital import Digital
from jaxmc.payoffs.european import European
from jaxmc.payoffs.lookback import Lookback
from jaxmc.payoffs.path import PathPayoff
from jaxmc.payoffs.underlyings import Basket, BestOf, WorstOf
from jaxmc.population.distributions import Cauchy, Normal, StudentT
from jaxmc.population.entry import pmc
from jaxmc.population.kernels import Independent, Kernel, RandomWalk
from jaxmc.population.result import Population
from jaxmc.pricing import as_function, price
from jaxmc.risk.entry import greeks
from jaxmc.risk.result import Greeks
from jaxmc.status import EstimateWarning, Status
from jaxmc.storage import load_proposal, save_proposal

__all__ = [
    "ADIS",
    "CIR",
    "NADIS",
    "PMC",
    "RIS",
    "SDE",
    "Asian",
    "Auto",
    "Barrier",
    "Basket",
    "BestOf",
    "BlackScholes",
    "Caplet",
    "Cauchy",
    "CompoundPoisson",
    "ControlVariates",
    "CrossEntropy",
    "Crude",
    "CustomMethod",
    "CustomModel",
    "CustomPayoff",
    "Digital",
    "Esscher",
    "Estimate",
    "EstimateWarning",
    "European",
    "Exponential",
    "Family",
    "Gamma",
    "GradientCheck",
    "Greeks",
    "Heston",
    "Independent",
    "Kernel",
    "LocalVol",
    "Lookback",
    "Merton",
    "Mixture",
    "ModeShift",
    "Normal",
    "PathPayoff",
    "Piecewise",
    "Poisson",
    "Population",
    "RandomWalk",
    "Shift",
    "Sobol",
    "Status",
    "StudentT",
    "VolGrid",
    "WorstOf",
    "adaptive_expectation",
    "as_function",
    "check_gradients",
    "expectation",
    "greeks",
    "load_proposal",
    "pmc",
    "price",
    "price_book",
    "random_truncation",
    "save_proposal",
    "variance_gradient",
    "window_average",
]
