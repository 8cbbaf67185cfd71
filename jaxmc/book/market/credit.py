"""A market's items about counterparties and their collateral. They bear on no price."""

import math
import re
from typing import Any

from jaxmc.book.reading import notation
from jaxmc.book.reading.columns import spelling, squeezed
from jaxmc.book.reading.scalars import Scalars, dates_in, is_bare, is_percentage, shown

DEFAULT_RATES = "hazard", "credit_spread"
OF_COLLATERAL = "threshold", "margin_period", "own_threshold"
CREDIT_ITEMS = *DEFAULT_RATES, "recovery", "wrong_way", *OF_COLLATERAL
CREDIT_SYNONYMS = {"hazardrate": "hazard", "cdsspread": "credit_spread", "recoveryrate": "recovery"}
CREDIT_SYNONYMS |= dict.fromkeys(["mpor", "marginperiodofrisk"], "margin_period")
CREDIT_JARGON = {
    "hazard": "default intensity survival pd",
    "credit_spread": "cds spread",
    "recovery": "lgd rr",
    "wrong_way": "wwr wrong",
    "threshold": "collateral csa margin mta transfer independent",
}
_BUSINESS_DAYS, _BUSINESS_YEAR = re.compile(r"(\d{1,4})_?(?:bd|business_days?)"), 252
_NO_LIMIT = "inf", "infinite", "infinity", "unlimited"
# From these sizes on, a number with no unit is as likely to be in percent, or in days.
_LARGE_RATE, _LONG_PERIOD = 0.2, 0.25


def credit_number(item: str, cell: Any, scalars: Scalars) -> float:
    """Raises `ValueError` for a number whose unit is wrong or in doubt."""
    if item == "margin_period":
        return _margin_period(cell, scalars)
    if item.endswith("threshold") and squeezed(cell) in _NO_LIMIT and str(cell)[0] != "-":
        return math.inf
    number, has_sign = scalars.number(cell), is_percentage(cell)
    if item in DEFAULT_RATES and number >= _LARGE_RATE and not has_sign:
        readings = f"{number:g}bp, {number:g}% or {100 * number:g}%"
        raise ValueError(f"the {item} {number:g} may mean {readings}. Write the one that is meant, with its unit")
    if item == "recovery" and number > 1:
        raise ValueError(f"recovery is a share from 0 to 1, such as 0.4 or 40%; got {shown(cell)}")
    if has_sign and item not in (*DEFAULT_RATES, "recovery"):
        unit = "per unit of money that the set gains" if item == "wrong_way" else "an amount of money"
        raise ValueError(f"{item} is {unit}, and not a percentage; got {shown(cell)}")
    return number


def _margin_period(cell: Any, scalars: Scalars) -> float:
    if (days := _BUSINESS_DAYS.fullmatch(spelling(cell))) and str(cell)[0].isdigit():
        years = int(days[1]) / _BUSINESS_YEAR
    elif dates_in(cell):
        raise ValueError(f"margin_period is a length of time such as 10BD or 2W, and not a date; got {shown(cell)}")
    elif is_percentage(cell) and notation.as_tenor(str(cell)) is None:
        raise ValueError(f"margin_period is a length of time such as 10BD or 2W; got {shown(cell)}")
    elif is_bare(cell) and (number := scalars.number(cell)) >= _LONG_PERIOD:
        advice = f"Write {number:g}BD for business days, {number:g}D for calendar days, or {number:g}Y"
        raise ValueError(f"the margin_period {number:g} may mean days or years. {advice}")
    else:
        years = scalars.time(cell)
    if years > 1:
        raise ValueError(f"margin_period may be at most a year; got {shown(cell)}")
    return years
