"""The settings that a book's prices depend on."""

import datetime
import functools
import hashlib
import types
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
# The names under which version 1 of the journal knows these classes.
_JOURNAL_NAMES = {AutoProposal: "Tailored", PerPathLearner: "_Learning", PerPathProposal: "_Sampling"}
DEFAULT_SAMPLES = 1 << 14
DEFAULT_CAP = 1 << 24
# A trade that is still short of its tolerance by then has time to repay a pilot.
_CAP_WITHOUT_PILOT = 1 << 20


class Attempt(NamedTuple):
    """The arguments of one call of `price`, but for the trade's own."""

    method: Learner
    samples: int
    rtol: float | None
    atol: float | None


class Options(NamedTuple):
    seed: int
    attempts: tuple[Attempt, ...]
    """A later one is made only for the trades whose status is not yet ok."""
    greeks: bool
    valuation_date: datetime.date | None

    @classmethod
    def of(
        cls, seed: Any, samples: Any, rtol: Any, atol: Any, method: Any, greeks: Any, valuation_date: Any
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
        return cls(seed, tuple(attempts), as_flag("greeks", greeks), _as_date(valuation_date))

    def described(self) -> dict[str, Any]:
        """By the names that a user knows, for a journal to compare."""
        return self.attempts[-1]._asdict() | {
            "method": ", then ".join(_described(attempt.method) for attempt in self.attempts),
            "seed": self.seed,
            "greeks": self.greeks,
            "valuation date": self.valuation_date and self.valuation_date.isoformat(),
            "precision": working_dtype().name,
        }


def method_name(method: Any) -> Any:
    """Its key in `METHODS`, in whatever letter case and with or without a separator."""
    squeezed = {name.replace("_", ""): name for name in METHODS}
    return squeezed.get(str(method).lower().replace("_", "").replace("-", ""), method)


def _described(method: Learner) -> str:
    """A name alone where that says all; otherwise with a hash of its fields, whose names must therefore stay."""
    if type(method) in METHODS.values() and eqx.tree_equal(method, type(method)()):
        return type(method).__name__
    method = unchecked(_as_journals_name_it(type(method)), **vars(method))
    values = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(method)]  # Which `repr` leaves out.
    return f"{type(method).__name__} {hashlib.sha256(repr((method, values)).encode()).hexdigest()[:8]}"


@functools.cache
def _as_journals_name_it(kind: type[Learner]) -> Any:
    return types.new_class(_JOURNAL_NAMES[kind], (kind,)) if kind in _JOURNAL_NAMES else kind


def _as_date(date: Any) -> datetime.date | None:
    if date is None:
        return None
    if isinstance(date, datetime.date):
        return datetime.date(date.year, date.month, date.day)
    if len(readings := set(notation.as_date(str(date)).values())) != 1:
        refuse("valuation_date", "an unambiguous date such as 2027-04-30", date)
    return readings.pop()
