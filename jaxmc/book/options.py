"""The settings that a book's prices depend on."""

import dataclasses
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
from jaxmc.core.checks import as_choice, as_count, as_flag, refuse
from jaxmc.core.functions import UserFunction
from jaxmc.core.numerics import working_dtype
from jaxmc.core.results.status import Status
from jaxmc.sampling.base import Learner, Method
from jaxmc.sampling.methods.adis import ADIS, NADIS
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.cross_entropy import CrossEntropy
from jaxmc.sampling.methods.mixture import Mixture
from jaxmc.sampling.methods.mode_shift import ModeShift
from jaxmc.sampling.methods.pmc import PMC
from jaxmc.sampling.methods.ris import RIS
from jaxmc.sampling.methods.scouted import ScoutedSobol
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
# A trade that needs more paths than this runs long enough to repay `Auto`'s pilot.
_CAP_WITHOUT_PILOT = 1 << 20
# A short run can mistake a tail of finite variance for a heavy one, so it is repeated with this many times the paths.
_SECOND_OPINION = 8
_LARGEST_SHOCK = 100


class Attempt(NamedTuple):
    """The arguments of one call of `price`, other than the model, the payoff and the key."""

    method: Learner
    samples: int
    rtol: float | None
    atol: float | None
    only_after: Status | None = None
    """If set, only trades that ended the previous attempt with this status get this one."""


class Options(NamedTuple):
    seed: int
    method: str | Method
    """As the user gave it: a key of `METHODS`, or an object."""
    attempts: tuple[Attempt, ...]
    """A later one is made only for the trades whose status is not yet ok."""
    greeks: bool
    valuation_date: datetime.date | None
    risk: bool
    shocks: tuple[float, ...]
    has_market: bool = False

    @property
    def shares_paths(self) -> bool:
        """Whether the first attempt does. A method that learns has a proposal for each trade."""
        return type(self.attempts[0].method) in (ScoutedSobol, Sobol)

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
            method = as_choice("method", method_name(method), *METHODS)
            attempts = [Attempt(METHODS[method](), samples, rtol, atol)]
            if method == "auto":
                # `Auto` takes longer to learn, and far longer to compile, than most trades take to price.
                first = samples if settings.tolerance is None else min(samples, _CAP_WITHOUT_PILOT)
                attempts.insert(0, Attempt(ScoutedSobol(), first, rtol, atol))
                if settings.tolerance is None:
                    attempts.append(Attempt(Auto(), _SECOND_OPINION * samples, None, None, Status.HEAVY_TAIL))
        seed = as_count("seed", seed, 0, 2**53)
        shocks = _as_shocks(shocks)
        risk = bool(shocks) or not (risk is None or risk is False)
        greeks = as_flag("greeks", greeks) or risk
        return cls(seed, method, tuple(attempts), greeks, _as_date(valuation_date), risk, shocks)

    def described(self) -> dict[str, Any]:
        """The settings as a journal records them, under the names that its messages use."""
        asked = next(attempt for attempt in reversed(self.attempts) if attempt.only_after is None)
        return {
            "method": _described(self.method),
            "samples": asked.samples,
            "rtol": asked.rtol,
            "atol": asked.atol,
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


def _described(method: str | Method) -> str:
    """The method's name, with a hash of its public fields unless they have their defaults."""
    if isinstance(method, str):
        return method
    kind, contents = type(method), _contents(method)
    name = next((name for name, own in METHODS.items() if own is kind), None)
    if name and contents == _contents(METHODS[name]()):
        return kind.__name__ if name == "auto" else name  # A book's "auto" tries Sobol points before `Auto`.
    return f"{kind.__name__} {hashlib.sha256(repr(contents).encode()).hexdigest()[:8]}"


def _contents(value: Any) -> Any:
    """Plain data that stays the same when one of our classes changes its private fields or gains an optional one."""
    if isinstance(value, UserFunction):
        return _contents(value.given)
    if eqx.is_array_like(value):
        return np.asarray(value).tolist()
    if isinstance(value, eqx.Module) or getattr(value, "_fields", None):
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        is_ours = type(value).__module__.startswith("jaxmc.")
        fields = ((name, getattr(value, name)) for name in sorted(names) if not (is_ours and name.startswith("_")))
        return {name: _contents(own) for name, own in fields if own is not None}
    return eqx.tree_pformat(value), [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value) if eqx.is_array(leaf)]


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
