"""Exact prices for `calibrate` to recover a model from."""

import numpy as np

import jaxmc as mc
from tests import oracles
from tests.finance import rates

HESTON_FIELDS = ["v0", "kappa", "theta", "xi", "rho"]


def heston_quotes(parameters, maturities=(0.25, 1.0, 3.0)):
    """Five options at each maturity, out of the money, with no rate; and their Fourier prices."""
    strikes = [
        (100 * np.exp(0.2 * time**0.5 * score), time) for time in maturities for score in (-1.5, -0.7, 0, 0.6, 1.2)
    ]
    terms = [(strike, time, "put" if strike < 100 else "call") for strike, time in strikes]
    return [mc.European(*own) for own in terms], [oracles.heston((100, *parameters, 0, 0), *own) for own in terms]


def swaption_quotes(rate, reversion, vol):
    """Payers at about the money, into swaps of several lengths; and their prices by Jamshidian's formula."""
    schedules = [np.arange(start, start + length + 1.0) for start in (1, 5, 10) for length in (1, 5, 10)]
    swaptions = [mc.Swaption(mc.Swap(rate, dates)) for dates in schedules]
    return swaptions, [rates.swaption(rate, reversion, vol, rate, dates) for dates in schedules]
