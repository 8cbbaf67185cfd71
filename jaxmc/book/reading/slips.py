"""Likely mistakes: terms that can be priced, but probably describe another trade than was meant."""

from collections.abc import Iterator
from typing import Any

from jaxmc.book.reading import notation
from jaxmc.book.reading.cells import are_percentages
from jaxmc.book.reading.columns import PER_DATE, SCHEDULES, SHORT_RATE_MODELS
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.scalars import is_bare, is_percentage, shown

NOTES = "autocallable", "cliquet"
LEVELS = "strike", "barrier", "level"
# Outside these bounds, a number with no % sign is as likely to be meant as a percentage. A rate of 0.25 is more
# often a quarter of a percent than 25%, and no currency's rate has been near -5%.
_RATE, _YIELD, _VOL, _LEVEL = (-0.05, 0.2), (-0.2, 0.2), (-3, 3), (-10, 10)
_FRACTIONS = {
    **dict.fromkeys(["rate", "r0", "foreign_rate", "fixed_rate", "fixing"], _RATE),
    **dict.fromkeys(["dividend", "repo"], _YIELD),
    **dict.fromkeys(["vol", "fx_vol", "v0", "xi0", "theta", "jump_std", "jump_mean", "global_cap"], _VOL),
    **dict.fromkeys(["xi", "eta", "trigger", "coupon_level", "knock_in", "participation"], _LEVEL),
    **dict.fromkeys(["floor", "cap", "global_floor"], (-1.5, 1)),
    "coupon": (-0.5, 0.5),
    "rate_vol": (-0.1, 0.1),
}
_FRACTIONS_OF = {"cir": {"theta": _RATE}, "caplet": {"strike": _RATE, "barrier": _RATE}, "cliquet": {"past": (-1, 1)}}
_FRACTIONS_OF |= {payoff: {"strike": _RATE} for payoff in ("cap", "floor")}
# Beyond this, a bare time was more likely meant in days or months.
PLAUSIBLE_YEARS = 50
# A level beyond this factor from the spot is rarely traded, and may be in other units.
_FAR_LEVEL = 5


class CellError(Exception):
    """Its arguments are the column and the cause."""


def refuse_misreadings(terms: Terms, given: dict[str, Any]) -> None:
    if terms["payoff"] == "caplet" and str(given.get("kind")).lower() == "put":
        raise CellError("kind", "a caplet is a call on the rate, and cannot be a put")
    if "weights" in terms and terms["on"] != "basket":
        raise CellError("weights", f"only a basket has weights, and `on` is {terms['on']}")
    if terms.get("average") == "geometric" and min(terms.get("past", [1])) <= 0:
        raise CellError("past", f"a geometric average needs positive fixings; got {min(terms['past']):g}")
    if terms["payoff"] in NOTES:
        for column in ("barrier", "strike"):
            if column in given:
                own = "`trigger`, `coupon_level` and `knock_in`" if "trigger" in terms else "`floor` and `cap`"
                raise CellError(column, f"{terms['payoff']} has none. Use `reference`, {own}")
    for column in PER_DATE:
        if isinstance(values := terms.get(column), tuple) and len(values) != (count := _count(terms["dates"])):
            raise CellError(column, f"give one number, or one for each of the {count} dates; got {len(values)}")

    # With a reference, a contract is written on performances.
    are_relative = "reference" in terms or terms["payoff"] == "cliquet"
    in_prices = ("reference", "last_reset") if are_relative else (*LEVELS, "extremum", "past")
    if terms.get("spot", 1) != 1 and not is_percentage(given.get("spot")):
        for column in in_prices:
            if column in terms and is_percentage(given.get(column)):
                advice = "Write it in the same units" + ", or give `reference`" * (column in LEVELS)
                raise CellError(column, f"{shown(given[column])} is ambiguous beside `spot`. {advice}")


def refuse_two_readings(stated: Terms, given: dict[str, Any]) -> None:
    """Refuse a number whose unit is ambiguous, such as a rate of 0.75 or a maturity of 90."""
    fractions = _FRACTIONS | _FRACTIONS_OF.get(stated["model"], {}) | _FRACTIONS_OF.get(stated["payoff"], {})
    if "reference" in stated and "on" in stated and "weights" not in stated:  # The levels are then performances.
        fractions |= dict.fromkeys(LEVELS, _LEVEL)
    for column in (column for column in given if column in fractions and column in stated):
        low, high = fractions[column]
        for place, value in enumerate(listed(stated[column])):
            if not low < value < high and not are_percentages(given[column])[place]:
                raise CellError(column, fraction_or_percentage(value))
    for column in ("maturity", "payment_date"):
        if stated.get(column, 0) > PLAUSIBLE_YEARS and is_bare(given[column]):
            raise CellError(column, years_or_less(stated[column]))
    if stated.get("rebate") and is_percentage(given["rebate"]) and _is_in_prices(stated, given):
        cause = f"may be {stated['rebate']:g} in cash, or a share of the spot or the strike. Write it in cash"
        raise CellError("rebate", f"{shown(given['rebate'])} {cause}")


def cautions_of(terms: Terms, given: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The column and a warning, for each term that is valid but usually a mistake."""
    maturity = terms["maturity"]
    for column in SCHEDULES:
        is_tenor = column in terms and isinstance(cell := given.get(column), str) and notation.as_tenor(cell)
        if is_tenor and terms[column][0] and (count := round(maturity / terms[column][0], 1)) >= 2:
            yield column, f"{shown(given[column])} is one date. For a date that often, write their count, {count:.0f}"
    has_level = "spot" in terms or "r0" in terms  # A trade that has ended may not.
    is_down_by_default = has_level and "barrier" in terms and "direction" not in given and "weights" not in terms
    if is_down_by_default and min(listed(terms["barrier"])) > max(listed(terms.get("spot", terms.get("r0")))):
        yield "direction", "it is empty, which means down, but the barrier is above the spot. Write up or down"
    # Weights and a reference change the units of a level.
    if {"reference", "weights"} & terms.keys() or min(spots := listed(terms.get("spot", 0))) <= 0:
        return
    for column in (column for column in LEVELS if column in terms):
        for level in filter(_may_be_share, listed(terms[column])):
            if not min(spots) / _FAR_LEVEL < level < max(spots) * _FAR_LEVEL:
                found = f"{level:g} is read as a price, far from the spot of {spots[0]:g}"
                advice = f"write {level * (100 if level <= 2 else 1):g}%{' and give `reference`' * (len(spots) > 1)}"
                yield column, f"{found}. For a share of it, {advice}"


def _may_be_share(level: float) -> bool:
    return 0.5 <= level <= 2 or 50 <= level <= 200


def may_be_percentage(column: str, value: float) -> bool:
    """Whether a number with no % sign is ambiguous in that column, or in a market's item of the same kind."""
    low, high = _FRACTIONS.get(column, (-float("inf"), float("inf")))
    return not low < value < high


def fraction_or_percentage(value: float) -> str:
    return f"{value:g} may mean {100 * value:g}% or {value:g}%. Write the one that is meant, with its % sign"


def years_or_less(time: float) -> str:
    return f"{time:g} may mean years, months or days. Write {time:g}Y, {time:g}M or {time:g}D"


def listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _is_in_prices(stated: Terms, given: dict[str, Any]) -> bool:
    """Whether the trade pays in the units of a spot that is not 100%."""
    is_relative = ("reference" in stated and "on" in stated) or stated.get("spot") == 1 or stated.get("pays") == "cash"
    return not (is_relative or stated["model"] in SHORT_RATE_MODELS or is_percentage(given.get("spot")))


def _count(dates: int | tuple[float, ...]) -> int:
    return dates if isinstance(dates, int) else len(dates)
