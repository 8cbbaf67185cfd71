"""Terms that have a price, but likely not that of the trade that was meant."""

from collections.abc import Iterator
from typing import Any

from jaxmc.book.reading import notation
from jaxmc.book.reading.columns import PER_DATE, SCHEDULES
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.limits import MAX_QUANTITY
from jaxmc.book.reading.scalars import is_percentage, shown

# Beyond these sizes, a fraction was more likely meant as a percentage.
_PLAUSIBLE = {
    **{"vol": 3, "v0": 3, "theta": 3, "xi": 10, "jump_std": 3, "jump_mean": 3, "rate": 1, "dividend": 1, "r0": 1},
    **{"coupon": 1, "trigger": 10, "coupon_level": 10, "knock_in": 10},
    **{"floor": 1.5, "cap": 1.5, "global_floor": 1.5, "global_cap": 3},
}
# Beyond this, a bare maturity was more likely meant in days or months.
_PLAUSIBLE_YEARS = 50


class CellError(Exception):
    """Its arguments are the column and the cause."""


def refuse_misreadings(terms: Terms, given: dict[str, Any]) -> None:
    if abs(terms["quantity"]) > MAX_QUANTITY:
        raise CellError("quantity", f"it may be at most {MAX_QUANTITY:g} in size; got {terms['quantity']:g}")
    if terms["payoff"] == "caplet" and str(given.get("kind")).lower() == "put":
        raise CellError("kind", "a caplet is a call on the rate, and cannot be a put")
    if "weights" in terms and terms["on"] != "basket":
        raise CellError("weights", f"only a basket has weights, and `on` is {terms['on']}")
    if terms.get("average") == "geometric" and min(terms.get("past", [1])) <= 0:
        raise CellError("past", f"a geometric average needs positive fixings; got {min(terms['past']):g}")
    if terms["payoff"] in ("autocallable", "cliquet"):
        for column in ("barrier", "strike"):
            if column in given:
                own = "`trigger`, `coupon_level` and `knock_in`" if "trigger" in terms else "`floor` and `cap`"
                raise CellError(column, f"{terms['payoff']} has none. Use `reference`, {own}")
    if terms["payoff"] == "touch" and "notional" in given:
        raise CellError("notional", "a touch pays 1. Give its amount as the `quantity`")
    for column in PER_DATE:
        if isinstance(values := terms.get(column), tuple) and len(values) != (count := _count(terms["dates"])):
            raise CellError(column, f"give one number, or one for each of the {count} dates; got {len(values)}")

    # With a reference, a contract is written on performances.
    are_relative = "reference" in terms or terms["payoff"] == "cliquet"
    in_prices = ("reference", "last_reset") if are_relative else ("strike", "barrier", "level", "extremum", "past")
    if terms.get("spot", 1) != 1 and not is_percentage(given.get("spot")):
        for column in in_prices:
            if column in terms and is_percentage(given.get(column)):
                raise CellError(
                    column, f"{shown(given[column])} is ambiguous beside `spot`. Write it in the same units"
                )


def cautions_of(terms: Terms, stated: Terms, given: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What is valid as written, but more often a slip. `stated` are the terms that do not come from a market."""
    for column, limit in (_PLAUSIBLE | {"strike": 1} if terms["payoff"] == "caplet" else _PLAUSIBLE).items():
        if column in stated and abs(size := max(listed(stated[column]), key=abs)) >= limit:
            yield column, _as_percentage(size)
    maturity = terms["maturity"]
    if maturity > _PLAUSIBLE_YEARS and notation.as_number(str(given["maturity"])):
        yield "maturity", f"{maturity:g} means years. For days or months, write {maturity:g}D or {maturity:g}M"
    for column in SCHEDULES:
        is_tenor = column in terms and isinstance(cell := given.get(column), str) and notation.as_tenor(cell)
        if is_tenor and 2 * terms[column][0] <= maturity:
            count = round(maturity / terms[column][0])
            yield column, f"{shown(given[column])} is one date. For a date that often, write their count, {count}"
    if terms["payoff"] == "cliquet" and "past" in terms and "last_reset" not in terms:
        yield "last_reset", "it is empty, so the present period starts from the `reference`, or else from today's spot"
    is_down_by_default = "barrier" in terms and "direction" not in given and "weights" not in terms
    if is_down_by_default and min(listed(terms["barrier"])) > max(listed(terms.get("spot", terms.get("r0")))):
        yield "direction", "it is empty, which means down, but the barrier is above today's level. Write up or down"


def implausibility(column: str, value: float) -> str | None:
    return _as_percentage(value) if abs(value) >= _PLAUSIBLE.get(column, float("inf")) else None


def listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _as_percentage(size: float) -> str:
    return f"{size:g} means {100 * size:g}%. For {size:g}%, write {size / 100:g} or {size:g}%"


def _count(dates: int | tuple[float, ...]) -> int:
    return dates if isinstance(dates, int) else len(dates)
