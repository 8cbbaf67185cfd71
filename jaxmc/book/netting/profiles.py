"""Each netting set of a book as one unit of work, and the rows that they give."""

import datetime
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.api.exposure.entry import exposure
from jaxmc.api.price import price
from jaxmc.book.life.dating import day_named
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.netting.contracts import built_model, contract_on, end_of, holdings_of, size_of_contract
from jaxmc.book.netting.members import Membership, Memberships, SetError, listing
from jaxmc.book.netting.model import JointModel
from jaxmc.book.netting.parties import CreditLookup, CreditTerms
from jaxmc.book.netting.times import DAY, as_times, default_times
from jaxmc.book.options import METHODS, Options
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.slips import CellError
from jaxmc.book.reading.trades import Trade
from jaxmc.book.results import first_few, is_ok
from jaxmc.book.run import BookRun
from jaxmc.book.structures import key_for
from jaxmc.core.checks import refuse
from jaxmc.core.results.status import Status
from jaxmc.sampling.proposals.sobol import Sobol

PROFILES = "positive", "negative", "pfe"
_FIGURES = tuple(name + part for name in (*PROFILES, "cva") for part in ("", "_stderr"))
_TERMS = "level", "threshold", "margin_period", "model", "trades"
EXPOSURE_COLUMNS = "netting_set", "counterparty", "currency", "time", "date", *_FIGURES, *_TERMS, "status", "message"
_FAILED = str(Status.INVALID_INPUT), str(Status.NON_FINITE)
# The set's model may move its value by this share of its peak, beyond so many errors.
_MODEL_TOLERANCE, _ERRORS, _CHECK_PATHS = 0.02, 3, 1 << 14
# A hazard that moves by the exponential of more than this is no longer a model of anything.
_LARGEST_TILT = 20
# These replace the statuses' own messages, whose advice names arguments of `exposure` that a book lacks.
_MESSAGES = {
    Status.NON_FINITE: "a path overflowed. Look for a volatility, a rate or a time that is far too large",
    Status.NO_HITS: "no path pays, so nothing is known about the error. If one can, raise `samples`",
    Status.FEW_HITS: "a figure rests on too few paths for its error to hold. Raise `samples`",
    Status.STEP_BIAS: "the time steps leave too much bias for the errors to hold. Raise `samples`",
    Status.DUALITY_GAP: "a rule of exercise is too far from the best for the errors to hold",
    Status.REGRESSION_BIAS: "a regression is too far off for the errors to hold. Raise `samples`, or give fewer times",
}


class ExposureOptions(NamedTuple):
    """`times` is None for each set's own, and `samples` for the default of `exposure`."""

    times: tuple[float, ...] | None
    level: float
    samples: int | None
    method: str
    seed: int
    today: datetime.date | None

    @classmethod
    def of(cls, options: Options, times: Any, level: Any, has_samples: bool) -> "ExposureOptions":
        if not (isinstance(level, numbers.Real) and 0.5 <= float(level) <= 1 - 1e-9):
            refuse("exposure_level", "a number from 0.5 and below 1, such as 0.975", level)
        first, today = options.attempts[0], options.valuation_date
        samples = first.samples if has_samples and first.rtol is None and first.atol is None else None
        method = options.method if isinstance(options.method, str) and options.method in ("sobol", "crude") else "auto"
        return cls(as_times(times, today), float(level), samples, method, options.seed, today)

    def described(self) -> dict[str, Any]:
        """As in `Options`."""
        times = self.times and list(self.times)
        return {"exposure times": times, "exposure level": self.level, "exposure samples": self.samples}


def exposure_rows(
    run: BookRun, memberships: Memberships, market: MarketData | None, options: ExposureOptions
) -> list[dict[str, Any]]:
    """A row for each set and time, or one for a set that is stopped."""

    def found(place: int) -> dict[str, Any]:
        members = memberships.sets[place]
        try:
            return _SetRun(members, run.trades, run.outcomes, market, options).found()
        except (ValueError, CellError) as error:
            cause = error.args[1] if isinstance(error, CellError) else str(error)
            return {"status": str(Status.INVALID_INPUT), "messages": [cause]}

    rows, parts = [], run.units("exposure", [own.trades for own in memberships.sets], found)
    for members, part in zip(memberships.sets, parts, strict=True):
        currencies = {run.trades[index].currency for index in members.trades} - {None}
        facts = dict.fromkeys(EXPOSURE_COLUMNS, math.nan) | {"date": "", "model": "", "level": options.level}
        facts |= {"netting_set": members.name, "counterparty": members.counterparty, "trades": len(members.trades)}
        facts |= {"currency": currencies.pop() if len(currencies) == 1 else "", **part.get("facts", {})}
        doubts = [memberships.doubt] if memberships.doubt and "facts" in part else []
        facts["status"] = "doubtful" if doubts and part["status"] == str(Status.OK) else part["status"]
        facts["message"] = " ".join(f"{message.rstrip('.')}." for message in (*doubts, *part["messages"]))
        for time, *figures in part.get("profile") or [[math.nan]]:
            date = day_named(time, options.today) if options.today and figures else ""
            rows.append(facts | {"time": time, "date": date} | dict(zip(_FIGURES, figures, strict=False)))
    return rows


def by_set(rows: Sequence[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    sets: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        sets.setdefault(row["netting_set"], []).append(row)
    return list(sets.values())


def peak_of(rows: Sequence[dict[str, Any]], name: str) -> dict[str, Any]:
    """The row of one set at which that profile is highest."""
    return max(rows, key=lambda row: row[name])


def set_faults(rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    flagged = (own[0] for own in by_set(rows) if not is_ok(own[0]))
    yield from first_few(
        [f"netting set {row['netting_set']!r} is {row['status']}: {row['message']}" for row in flagged]
    )


class _SetRun:
    def __init__(
        self,
        members: Membership,
        trades: Sequence[Trade],
        outcomes: Sequence[Outcome | None],
        market: MarketData | None,
        options: ExposureOptions,
    ) -> None:
        members.require_one_party()
        pairs = [(trades[index], outcomes[index]) for index in members.trades]
        if failed := [trade for trade, own in pairs if trade.fault or own is None or own.status in _FAILED]:
            raise SetError(f"there is no price for {listing(failed)}. {failed[0].fault or 'A path overflowed'}")
        # In the order of their ids, so that the order of the book does not matter.
        self._trades = sorted((own for own, _ in pairs if own.quantity and end_of(own) > 0), key=lambda own: own.name)
        self._prices = {trade.name: own.price for trade, own in pairs if own}
        if len(currencies := sorted({own.currency for own in self._trades if own.currency})) > 1:
            raise SetError(f"its trades are in {' and '.join(currencies)}, and a book converts nothing")
        self._market, self._options = market, options
        self._credit = CreditTerms() if market is None else CreditLookup(market.items, members).terms()
        words: Any = key_for(f"netting set {members.key}", options.seed)
        self._key = jax.random.wrap_key_data(words, impl="threefry2x32")
        self._doubts: list[str] = []

    def found(self) -> dict[str, Any]:
        """What the journal keeps."""
        (counterparty, collateral, cautions), given = self._credit, self._options.times
        ends = list(map(end_of, self._trades)) or [0.0]
        times = default_times(ends) if given is None else np.array(given)
        # The columns are the time, and each profile with its error. They stay 0 once the set is closed out.
        table, status = np.column_stack([times, np.zeros((len(times), 2 * len(PROFILES)))]), Status.OK
        facts: dict[str, Any] = {} if counterparty is None else {"cva": 0.0, "cva_stderr": 0.0}
        if collateral is not None:
            facts |= {"threshold": float(collateral.threshold), "margin_period": float(collateral.margin_period)}
        if self._trades:
            count = max(int(np.searchsorted(times, max(ends) + facts.get("margin_period", 0), "right")), 1)
            status, table[:count, 1:], more = self._simulated(times[:count], max(ends), facts.get("margin_period", 0))
            facts |= more
        notes = [f"warning: {caution}" for caution in dict.fromkeys(cautions)]
        if counterparty is None:
            notes.append("there is no market, and so no CVA and no collateral")
        elif times[-1] < max(ends) - 2 * DAY:
            notes.append(f"warning: the CVA covers only {times[-1]:.3g} of the set's {max(ends):.3g} years")
        faults = [] if status == Status.OK else [_MESSAGES.get(status, status.message)]
        word = "doubtful" if self._doubts and not faults else str(status)
        return {"status": word, "messages": [*faults, *self._doubts, *notes], "facts": facts, "profile": table.tolist()}

    def _simulated(self, times: np.ndarray, end: float, margin_period: float) -> tuple[Status, Any, dict[str, Any]]:
        (counterparty, collateral, _), options = self._credit, self._options
        joint, nodes = JointModel(self._trades, self._market, max(end, times[-1])), [*times, *times - margin_period]
        model = built_model(joint.terms(joint.names))
        holdings = [own for trade in self._trades for own in holdings_of(trade, joint, nodes)]
        risk = exposure(
            model,
            [own.contract for own in holdings],
            times,
            key=self._key,
            quantities=[own.quantity for own in holdings],
            level=options.level,
            counterparty=counterparty,
            collateral=collateral,
            samples=options.samples,
            method=METHODS[options.method](),
            throw=False,
            _cleared={place: own.cleared for place, own in enumerate(holdings) if own.cleared},
        )
        profiles = (getattr(risk, name) for name in PROFILES)
        table = _digits([column for own in profiles for column in (own.value, own.stderr)]).T
        facts: dict[str, Any] = {"model": joint.family + " with hull_white" * joint.is_hybrid}
        if risk.cva is not None:
            facts["cva"], facts["cva_stderr"] = _digits([risk.cva.value, risk.cva.stderr]).tolist()
        peak = np.abs(table[:, ::2]).max()
        if counterparty is not None and abs(tilt := float(counterparty.wrong_way) * peak) > _LARGEST_TILT:
            advice = "It is per unit of money, and not a correlation"
            self._doubts.append(f"its wrong_way would move the hazard by a factor of exp({tilt:.3g}). {advice}")
        self._compare_prices(joint, peak)
        return Status(int(risk.status)), table, facts

    def _compare_prices(self, joint: JointModel, peak: float) -> None:
        """Price again the trades whose dynamics the set has changed. Their gaps must not matter to the exposure."""
        gaps, errors, models = {}, [], {}
        for place, trade in enumerate(self._trades):
            if joint.remodels(trade):
                names, size, before = joint.names_of(trade), size_of_contract(trade), self._prices[trade.name]
                model = models.get(names) or models.setdefault(names, built_model(joint.terms(names)))
                contract = contract_on(trade, tuple(range(len(names))), len(names), joint)
                key = jax.random.fold_in(self._key, place)
                after = price(model, contract, key=key, samples=_CHECK_PATHS, method=Sobol(), throw=False)
                gaps[place] = size * (float(after.value) - before.value)
                errors += [size * own for own in (float(after.stderr), before.stderr) if math.isfinite(own)]
        value = sum(size_of_contract(own) * self._prices[own.name].value for own in self._trades)
        allowed = _MODEL_TOLERANCE * max(peak, abs(value)) + _ERRORS * math.hypot(*errors)
        if not abs(gap := sum(gaps.values())) <= allowed:
            worst = [self._trades[place] for place in sorted(gaps, key=lambda place: -abs(gaps[place]))]
            found = f"under the set's one model, {listing(worst)} would be worth {abs(gap):,.4g}"
            self._doubts.append(f"{found} {'more' if gap > 0 else 'less'} than in the book. Book them under that model")


def _digits(figures: Sequence[Any]) -> np.ndarray:
    """The shortest decimals that give those floats."""
    return np.array(figures).astype(str).astype(float) + 0.0
