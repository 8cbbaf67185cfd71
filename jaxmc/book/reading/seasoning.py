"""A trade that has begun must give its past, or it would be struck again at today's spots."""

import itertools
import math

from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.slips import NOTES, CellError


def past_lacking(stated: Terms) -> str | None:
    """The empty column that the trade would need if it had begun."""
    if stated["payoff"] in NOTES:
        return None if {"reference", "last_reset"} & stated.keys() else "reference"
    if stated["payoff"] == "lookback":
        return None if "extremum" in stated else "extremum"
    # A count of fixings would be spread over the remaining life. Listed fixings may truly all lie ahead.
    return "past" if isinstance(stated.get("fixings"), int) and "past" not in stated else None


def refuse_missing_past(stated: Terms, age: float) -> None:
    """Refuse a trade that has begun, by its terms or by `age`, the years since its trade date, and lacks its past."""
    if stated["payoff"] == "autocallable" and "reference" not in stated:
        signs = {
            "has been knocked in": stated["knocked_in"],
            "has missed coupons": stated["missed_coupons"],
            "is observed today": isinstance(stated["dates"], tuple) and stated["dates"][0] == 0,
        }
        if sign := next((sign for sign, is_shown in signs.items() if is_shown), None):
            raise CellError("reference", f"it is empty, and a note that {sign} needs the spots at which it was struck")
    if stated["payoff"] == "cliquet":
        if "past" in stated and "last_reset" not in stated:
            raise CellError("last_reset", "it is empty, and a cliquet with a `past` needs the spots at its last reset")
        is_reset = stated.get("last_reset") not in (None, stated.get("reference"))
        # It may have started up to a period after it was traded.
        if "past" not in stated and (is_reset or ("reference" in stated and age > 2 * _longest_period(stated))):
            advice = "Or list its past dates too. In the first period, give the spots at the start as `reference`"
            raise CellError("past", f"it is empty, and a cliquet that has been reset needs its returns. {advice}")
    if age and (column := past_lacking(stated)):
        advice = "Or give its `start` and the fixings. If it does start today, --ignore the column of the trade date"
        raise CellError(column, f"it is empty, and the trade date is past, so the trade needs it. {advice}")


def _longest_period(stated: Terms) -> float:
    """Among the periods that have not begun."""
    if isinstance(dates := stated["dates"], int):
        return stated["maturity"] / dates if dates > 1 else math.inf
    return max((later - earlier for earlier, later in itertools.pairwise(dates)), default=math.inf)
