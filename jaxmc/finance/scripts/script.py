"""`Script`: a function's text with its terms and its past, and how that is bound to a model."""

import importlib.resources
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Numbers, as_numbers, enforce, finite, inspectable, refuse, unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.finance.bonds import Bonds
from jaxmc.finance.fixings import Fixings
from jaxmc.finance.grid import Dates
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.models.equity import EquityModel
from jaxmc.finance.payoffs.base import CashFlows
from jaxmc.finance.scripts.evaluation import TableRow
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.scripts.outline import SAME_DATE, Outline
from jaxmc.finance.scripts.rolling import rolled
from jaxmc.finance.scripts.routines import BODY, MarketKind
from jaxmc.finance.scripts.syntax import Definition, definition_of, definitions_in, with_guess
from jaxmc.finance.scripts.tape import TapeValues, margin
from jaxmc.finance.scripts.unrolling import MAX_PASSES, unrolled


class Script(CashFlows):
    """A payoff that is written as a small Python function. It is parsed, and never run.

    The function reads the market by `spot(t)` and `bond(t, maturity)`, pays by `pay(amount, t)`, and ends the contract
    by `return`. At `may_exercise(amount, t)` the holder may end it for that amount, and at `may_call(amount, t)` the
    issuer may. docs/script-language.md has the whole language.

    Args:
        source: the function, or its text.
        past: the spots at each time up to today that it reads, as `{time: spots}`.
        terms: the function's arguments: numbers, or lists of them. Times are in years from today.

    Raises:
        ValueError: for a mistake in the script, with its line; or for a term or a fixing that is missing.

    Example:
        >>> import jax, jaxmc as mc
        >>> source = '''
        ... def note(dates, coupon, level):
        ...     for t in dates:
        ...         pay(coupon, t)
        ...         if spot(t) >= level:
        ...             pay(100, t)
        ...             return
        ...     pay(spot(dates[-1]), dates[-1])
        ... '''
        >>> note = mc.Script(source, dates=[1.0, 2.0, 3.0], coupon=8.0, level=100.0)
        >>> f"{mc.price(mc.BlackScholes(100.0, 0.2, 0.03), note, key=jax.random.key(0)).value:.1f}"
        '101.8'
    """

    source: Definition = eqx.field(static=True)
    past: Fixings | None
    _terms: dict[str, Array]
    _outline: Outline = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        source: Callable[..., Any] | str,
        past: Mapping[float, Numbers] | None = None,
        **terms: Any,
    ) -> None:
        self.source, self.past = definition_of(source), None if past is None else Fixings(past)
        terms = terms.pop("_terms", {}) | terms  # As `dataclasses.replace` passes them.
        defaults, name = self.source.defaults, self.source.name
        for term in terms.keys() - defaults.keys():
            advice = with_guess(term, defaults)[2:] or f"It has {', '.join(defaults) or 'none'}"
            raise ArgumentError(term, f"is not a term of {name}", advice=advice)
        if lacking := [term for term, default in defaults.items() if default is None and term not in terms]:
            raise ArgumentError(lacking[0], f"is a term of {name}, and must be given")
        self._terms = {term: _as_term(term, value) for term, value in terms.items()}
        self._outline = unrolled(self.source, self._terms, self.past, True)

    @property
    def terms(self) -> dict[str, Array]:
        """Those that were given."""
        return dict(self._terms)

    @property
    def has_rights(self) -> bool:
        return self._outline.has_rights

    @property
    def maturity(self) -> Float[Array, ""]:
        """The last time at which it reads the market or pays, or 0 if it has ended."""
        outline = self._outline
        times = self._values(outline)(
            [0, *(own.date for own in outline.nodes), *(own.parameter for own in outline.clauses)]
        )
        return times.max()

    def as_cash_flows(self) -> Any:
        if self.has_rights:
            raise ArgumentError(
                "payoff",
                "must have cash flows that follow from the path alone",
                f"got the script {self.source.name}, which has rights",
                "Price it alone, with no other contract built around it",
            )
        return self

    def settle(self, memory: Any, market: Market, today: Any) -> NoReturn:
        raise TypeError("A script runs only once it is bound to a model")

    def bind(self, model: Dynamics) -> Any:
        kind = MarketKind(model.assets, isinstance(model, EquityModel), model.has_bonds, model.has_random_rates)
        return self.bound_to(kind)

    def bound_to(self, market: MarketKind) -> ScriptFlows:
        if self.past is not None:
            self.past.require_assets(market.assets)
        outline = self._outline
        if not outline.needs_positive_spots or market.has_positive_spots:
            flows = _flows(outline, self._values(outline), market)
            # A term may have been changed since, as by `equinox.tree_at`.
            if is_traced(fault := without_gradient(flows.fault)) or not fault:
                return flows
        outline = unrolled(self.source, self._terms, self.past, market.has_positive_spots)
        return _flows(outline, self._values(outline), market)

    def _values(self, outline: Outline) -> TapeValues:
        return TapeValues.of(outline.tape, self._terms | ({} if self.past is None else {"past": self.past.spots}))


def script_library(text: str | None = None) -> dict[str, str]:
    """The text of each script by its name: of those that come with jaxmc, or of all the functions in `text`.

    Example:
        >>> import jaxmc as mc
        >>> source = mc.script_library()["accumulator"]
        >>> mc.Script(source, dates=[0.5, 1.0], strike=95.0, knock_out=105.0).maturity.item()
        1.0
    """
    if not isinstance(text, str | None):
        refuse("text", "the text of some functions", text)
    return {name: own.source for name, own in definitions_in(library_text() if text is None else text).items()}


def library_text() -> str:
    return importlib.resources.files("jaxmc.finance.scripts").joinpath("library.txt").read_text("utf-8")


def _as_term(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple | range) or np.ndim(value) == 1:
        if len(value) > MAX_PASSES:
            raise ArgumentError(name, f"must have at most {MAX_PASSES:,} entries", f"got {len(value):,}")
        if not len(value):
            return np.zeros(0)
    term = as_numbers(name, float(value) if isinstance(value, bool | np.bool_) else value, 0, 1)
    enforce([finite(name, term)])
    return term


def _flows(outline: Outline, values: TapeValues, market: MarketKind) -> ScriptFlows:
    listing, tables, dates = rolled(outline, market)
    dates = dates if listing.is_replayed else dates[1:]
    times, spread = _times(values, dates or [[0]])
    xp, rows, fault = jnp if is_traced(times) else np, None, values.fault(outline.premises)
    if listing.is_replayed:
        times = xp.maximum(times, 0)  # That of a payment which is past.
        rows, is_sound = _rows_of_record(times), spread
    else:
        own, fixed = inspectable(times)
        is_sound = spread & (own.diff(fixed, prepend=0 * fixed[:1]) > 0).all() if dates else np.True_
    line = outline.definition.tree.lineno
    fault = (jnp if is_traced((fault, is_sound)) else np).where(is_sound, fault, float(line))

    # Only the numbers that are traced can have derivatives, so they are kept apart.
    used = np.unique(np.concatenate([table.columns.ravel() for table in tables]))
    entries, count = used[used < len(outline.tape)], len(outline.tape)
    groups = entries[~values.is_traced[entries]], entries[values.is_traced[entries]]
    numbers = [values(groups[0]), *([] if rows is None else [rows]), *([values(groups[1])] if len(groups[1]) else [])]
    order = np.concatenate([groups[0], count + np.arange(0 if rows is None else len(rows)), groups[1]])
    places: Any = np.zeros(count + len(times), float)
    places[order] = np.arange(len(order))

    def table_of(phase: int) -> TableRow:
        columns, starts, ends, transfer_times = (own if phase == BODY else own[0] for own in tables[phase])
        return TableRow(
            places[columns], Bonds.between(values(starts), values(ends)), without_gradient(values(transfer_times))
        )

    maturity = times.max() if listing.is_replayed else times[-1]
    return unchecked(
        ScriptFlows,
        listing=listing,
        values=numbers,
        tables=tuple(map(table_of, range(3))),
        dates=Dates.of_knots(times)[0],
        maturity=maturity,
        first_time=without_gradient(xp.where(times > 0, times, maturity).min()),
        rows=rows,
        fault=fault,
        ledger=None,
    )


def _times(values: TapeValues, dates: list[list[int]]) -> tuple[Array, Any]:
    """That of each date; and whether its times still coincide. Their mean has the right derivative if they stay so."""
    owners, counts = np.repeat(np.arange(len(dates)), list(map(len, dates))), np.array(list(map(len, dates)), float)
    each = values([place for places in dates for place in places])
    sums = jnp.zeros(len(dates), each.dtype).at[owners].add(each) if is_traced(each) else np.bincount(owners, each)
    times: Any = sums / counts.astype(sums.dtype)
    _, each, means = inspectable(each, times[owners])
    return times, (abs(each - means) <= margin(each, means) + SAME_DATE * means.max()).all()


def _rows_of_record(times: Any) -> Array:
    """The rank of each time. Those that the grid may take for one share it."""
    xp, times = inspectable(times)
    order = xp.argsort(times)
    gaps = xp.diff(times[order], prepend=times[order][:1]) > SAME_DATE * times.max()
    return xp.cumsum(gaps.astype(times.dtype))[xp.argsort(order)]
