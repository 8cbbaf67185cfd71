"""The settings that a book's prices depend on."""

import datetime
import hashlib
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxmc.api.settings import Settings
from jaxmc.book.reading import notation
from jaxmc.core.checks import as_choice, as_count, as_flag, refuse, unchecked
from jaxmc.core.numerics import working_dtype
from jaxmc.sampling.base import Learner, Method
from jaxmc.sampling.methods.adis import ADIS, NADIS
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.cross_entropy import CrossEntropy
from jaxmc.sampling.methods.custom import PerPathLearner, PerPathProposal
from jaxmc.sampling.methods.mixture import Mixture
from jaxmc.sampling.methods.mode_shift import ModeShift
from jaxmc.sampling.methods.pmc import PMC
from jaxmc.sampling.methods.ris import RIS
from jaxmc.sampling.proposals.auto import AutoProposal
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.sobol import Sobol

METHODS = {
    "auto": Auto,
    "sobol": Sobol,
    "crude": Crude,
    "ris": RIS,
    "adis": ADIS,
    "nadis": NADIS,
    "mode_shift": ModeShift,
    "cross_entropy": CrossEntropy,
    "mixture": Mixture,
    "pmc": PMC,
}
DEFAULT_SAMPLES = 1 << 14
DEFAULT_CAP = 1 << 24
# A trade that is still short of its tolerance by then has time to repay a pilot.
_CAP_WITHOUT_PILOT = 1 << 20
_LARGEST_SHOCK = 100


class Attempt(NamedTuple):
    """The arguments of one call of `price`, but for the trade's own."""

    method: Learner
    samples: int
    rtol: float | None
    atol: float | None

    @property
    def is_built_in(self) -> bool:
        """Whether the method is as its name gives it, and so holds none of a user's code."""
        return type(self.method) in METHODS.values() and bool(eqx.tree_equal(self.method, type(self.method)()))


class Options(NamedTuple):
    seed: int
    attempts: tuple[Attempt, ...]
    """A later one is made only for the trades whose status is not yet ok."""
    greeks: bool
    valuation_date: datetime.date | None
    risk: bool
    shocks: tuple[float, ...]

    @classmethod
    def of(
        cls,
        seed: Any,
        samples: Any,
        rtol: Any,
        atol: Any,
        method: Any,
        greeks: Any,
        valuation_date: Any,
        risk: Any,
        shocks: Any,
    ) -> "Options":
        settings = Settings(samples, rtol, atol, None, False, False, None)
        samples = settings.samples or (DEFAULT_SAMPLES if settings.tolerance is None else DEFAULT_CAP)
        rtol, atol = (None if part is None else float(part) for part in (rtol, atol))
        if isinstance(method, Method):
            attempts = [Attempt(method.as_learner(), samples, rtol, atol)]
        else:
            attempts = [Attempt(METHODS[as_choice("method", method_name(method), *METHODS)](), samples, rtol, atol)]
            if method_name(method) == "auto":
                # `Auto` takes longer to learn, and far longer to compile, than most trades take to price.
                first = samples if settings.tolerance is None else min(samples, _CAP_WITHOUT_PILOT)
                attempts.insert(0, Attempt(Sobol(), first, rtol, atol))
        seed = as_count("seed", seed, 0, 2**53)
        shocks = _as_shocks(shocks)
        risk = bool(shocks) or not (risk is None or risk is False)
        return cls(seed, tuple(attempts), as_flag("greeks", greeks) or risk, _as_date(valuation_date), risk, shocks)

    def described(self) -> dict[str, Any]:
        """By the names that a user knows, for a journal to compare."""
        return self.attempts[-1]._asdict() | {
            "method": ", then ".join(_described(attempt) for attempt in self.attempts),
            "seed": self.seed,
            "greeks": self.greeks,
            "valuation date": self.valuation_date and self.valuation_date.isoformat(),
            "risk": self.risk or None,
            "shocks": list(self.shocks) or None,
            "precision": working_dtype().name,
        }


def method_name(method: Any) -> Any:
    """Its key in `METHODS`, in whatever letter case and with or without a separator."""
    squeezed = {name.replace("_", ""): name for name in METHODS}
    return squeezed.get(str(method).lower().replace("_", "").replace("-", ""), method)


def _described(attempt: Attempt) -> str:
    """A name alone where that says all; otherwise with a hash of its fields, whose names must therefore stay."""
    method = attempt.method
    if attempt.is_built_in:
        return type(method).__name__
    method = _as_journals_know_it(method)
    values = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(method)]  # Which `repr` leaves out.
    return f"{type(method).__name__} {hashlib.sha256(repr((method, values)).encode()).hexdigest()[:8]}"


def _as_journals_know_it(method: Learner) -> eqx.Module:
    """With the names that version 1 of the journal has for these classes and their fields."""
    if isinstance(method, PerPathLearner):
        return _Learning(method.start.learned)
    if isinstance(method, PerPathProposal):
        return _Sampling(method.learned)
    return unchecked(Tailored, **vars(method)) if isinstance(method, AutoProposal) else method


class _Learning(eqx.Module):
    given: Method


class _Sampling(eqx.Module):
    learned: Method


class Tailored(AutoProposal):
    pass


def _as_shocks(shocks: Any) -> tuple[float, ...]:
    def as_shock(shock: Any) -> float:
        is_text = isinstance(shock, str)
        try:
            size = notation.as_number(shock)["."] if is_text else float(shock)
        except (KeyError, TypeError, ValueError):
            size = math.nan
        # A bare 5 is more likely 5% than 500%.
        if not -1 < size < (_LARGEST_SHOCK if is_text and "%" in shock else 1):
            refuse(
                "shocks",
                "moves of the spot such as -0.1 or -10%, above -100% and from 100% up with their % sign",
                shock,
            )
        return size + 0.0

    if isinstance(shocks, str):
        shocks = re.split(r"[,;|\s]+", re.sub(r"\s+%", "%", shocks).strip(",;| "))
    listed = () if shocks is None else shocks if isinstance(shocks, Iterable) else [shocks]
    return tuple(dict.fromkeys(float(f"{as_shock(shock):.7g}") for shock in listed))


def _as_date(date: Any) -> datetime.date | None:
    if date is None:
        return None
    if isinstance(date, datetime.date):
        return datetime.date(date.year, date.month, date.day)
    if len(readings := set(notation.as_date(str(date)).values())) != 1:
        refuse("valuation_date", "an unambiguous date such as 2027-04-30", date)
    return readings.pop()
