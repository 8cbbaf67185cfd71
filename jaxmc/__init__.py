"""Monte Carlo in JAX that learns where to sample.

The names below are the public interface. Everything in a submodule is internal, and may change.
"""

from jaxmc import plot as plot
from jaxmc.api.adaptive_expectation import adaptive_expectation
from jaxmc.api.calibration.entry import calibrate
from jaxmc.api.calibration.result import CalibratedModel
from jaxmc.api.cash_flows import CashFlowProfile, cash_flows
from jaxmc.api.disk_cache import enable_disk_cache
from jaxmc.api.expectation import expectation
from jaxmc.api.exposure.credit import Collateral, Counterparty
from jaxmc.api.exposure.entry import exposure
from jaxmc.api.exposure.result import Exposure
from jaxmc.api.greeks.entry import greeks
from jaxmc.api.greeks.result import Greeks
from jaxmc.api.policy_storage import load_policy, save_policy
from jaxmc.api.price import as_function, price
from jaxmc.api.simulate import SimulatedPaths, simulate
from jaxmc.api.storage import load_proposal, save_proposal
from jaxmc.api.tail.entry import tail_risk
from jaxmc.api.tail.result import TailRisk
from jaxmc.api.training import train_drift
from jaxmc.api.variance_gradient import GradientCheck, check_gradients, variance_gradient
from jaxmc.book.entry import price_book
from jaxmc.core.functions.laws import from_normal
from jaxmc.core.results.estimate import Estimate
from jaxmc.core.results.status import EstimateWarning, Status
from jaxmc.exercise.contracts import American, Bermudan
from jaxmc.exercise.policy import Policy
from jaxmc.exercise.regression import Regression
from jaxmc.finance.calendars import schedule
from jaxmc.finance.implied.black import implied_vol
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.cir import CIR
from jaxmc.finance.models.curves import Piecewise
from jaxmc.finance.models.custom import CustomModel
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.local_vol import LocalVol
from jaxmc.finance.models.merton import Merton
from jaxmc.finance.models.quanto import Quanto
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.rough.bergomi import RoughBergomi
from jaxmc.finance.models.sde import SDE
from jaxmc.finance.models.stochastic_local.model import StochasticLocalVol
from jaxmc.finance.models.stochastic_vol.bates import Bates
from jaxmc.finance.models.vol_grid import VolGrid
from jaxmc.finance.payoffs.asian import Asian
from jaxmc.finance.payoffs.autocallable import Autocallable
from jaxmc.finance.payoffs.barrier import Barrier
from jaxmc.finance.payoffs.caplet import Caplet
from jaxmc.finance.payoffs.cliquet import Cliquet
from jaxmc.finance.payoffs.custom import CustomPayoff
from jaxmc.finance.payoffs.digital import Digital
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.lookback import Lookback
from jaxmc.finance.payoffs.path import PathPayoff
from jaxmc.finance.payoffs.swaps import Cap, Swap, Swaption
from jaxmc.finance.payoffs.touch import Touch
from jaxmc.finance.payoffs.underlyings import Asset, Basket, BestOf, WorstOf
from jaxmc.finance.scripts.script import Script, script_library
from jaxmc.population.distributions import Cauchy, Normal, StudentT
from jaxmc.population.entry import pmc
from jaxmc.population.kernels import Independent, Kernel, RandomWalk
from jaxmc.population.result import Population
from jaxmc.sampling.approximation.averaging import window_average
from jaxmc.sampling.approximation.truncation import random_truncation
from jaxmc.sampling.families.esscher import Esscher
from jaxmc.sampling.families.general import ControlVariates, Family
from jaxmc.sampling.families.laws import CompoundPoisson, Exponential, Gamma, Poisson
from jaxmc.sampling.methods.adis import ADIS, NADIS
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.cross_entropy import CrossEntropy
from jaxmc.sampling.methods.custom import CustomMethod
from jaxmc.sampling.methods.mixture import Mixture
from jaxmc.sampling.methods.mode_shift import ModeShift
from jaxmc.sampling.methods.pmc import PMC
from jaxmc.sampling.methods.ris import RIS
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.drift import Drift
from jaxmc.sampling.proposals.shift import Shift
from jaxmc.sampling.proposals.sobol import Sobol

__all__ = [
    "ADIS",
    "CIR",
    "NADIS",
    "PMC",
    "RIS",
    "SDE",
    "American",
    "Asian",
    "Asset",
    "Auto",
    "Autocallable",
    "Barrier",
    "Basket",
    "Bates",
    "Bermudan",
    "BestOf",
    "BlackScholes",
    "CalibratedModel",
    "Cap",
    "Caplet",
    "CashFlowProfile",
    "Cauchy",
    "Cliquet",
    "Collateral",
    "CompoundPoisson",
    "ControlVariates",
    "Counterparty",
    "CrossEntropy",
    "Crude",
    "CustomMethod",
    "CustomModel",
    "CustomPayoff",
    "Digital",
    "Drift",
    "Esscher",
    "Estimate",
    "EstimateWarning",
    "European",
    "Exponential",
    "Exposure",
    "Family",
    "Gamma",
    "GradientCheck",
    "Greeks",
    "Heston",
    "HullWhite",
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
    "Policy",
    "Population",
    "Quanto",
    "RandomWalk",
    "Regression",
    "RoughBergomi",
    "Script",
    "Shift",
    "SimulatedPaths",
    "Sobol",
    "Status",
    "StochasticLocalVol",
    "StudentT",
    "Swap",
    "Swaption",
    "TailRisk",
    "Touch",
    "VolGrid",
    "WorstOf",
    "adaptive_expectation",
    "as_function",
    "calibrate",
    "cash_flows",
    "check_gradients",
    "enable_disk_cache",
    "expectation",
    "exposure",
    "from_normal",
    "greeks",
    "implied_vol",
    "load_policy",
    "load_proposal",
    "pmc",
    "price",
    "price_book",
    "random_truncation",
    "save_policy",
    "save_proposal",
    "schedule",
    "script_library",
    "simulate",
    "tail_risk",
    "train_drift",
    "variance_gradient",
    "window_average",
]
