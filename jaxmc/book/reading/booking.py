"""How a desk books a contract: its side and size, its levels as shares of the spot, and the day on which it is paid."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.life.dating import Dating
from jaxmc.book.reading.cells import are_percentages
from jaxmc.book.reading.columns import BOOKING
from jaxmc.book.reading.contracts import Terms, has_random_rates, takes_notional
from jaxmc.book.reading.limits import MAX_QUANTITY
from jaxmc.book.reading.notation import DAYS_IN_YEAR
from jaxmc.book.reading.scalars import is_percentage, shown
from jaxmc.book.reading.slips import LEVELS, NOTES, CellError, listed

# Trades settle within days, and notes within about two weeks. A longer delay is a contract term, not settlement.
_LONGEST_SETTLEMENT = 21.5 / DAYS_IN_YEAR
# Times within half an hour count as equal. That exceeds any rounding error, and is less than any real lag.
_SAME_TIME = 0.02 / DAYS_IN_YEAR
# A final gap below this fraction of every earlier period is a settlement delay, not one more period.
_STUB = 0.75


class Booking(NamedTuple):
    """The trade is worth `size` times the contract of these `terms`, whose every payment comes `lag` years late.

    With a `delay` in business days, `lag` is that of a payment at maturity.
    """

    terms: Terms
    size: float
    lag: float
    delay: tuple[Dating, int] | None = None

    @classmethod
    def of(cls, stated: Terms) -> "Booking":
        terms = {column: value for column, value in stated.items() if column not in BOOKING}
        size = size_of(stated)
        if not takes_notional(stated["payoff"]):
            terms.pop("notional", None)
        if "rebate" in terms and "participation" in stated:
            terms["rebate"] /= stated["participation"]  # `size` holds the participation, which spares the rebate.
        paid = stated.get("payment_date", stated["maturity"])
        if paid < stated["maturity"] - _SAME_TIME:
            raise CellError("payment_date", "it is before the maturity. It must be the day on which the trade pays out")
        if _matures_on_payment(stated):
            terms["maturity"] = stated["dates"][-1]
        lag = paid - terms["maturity"]
        if lag > _SAME_TIME:
            _require_deferrable(terms, lag)
        return cls(terms, size, lag * (lag > _SAME_TIME))

    def delayed(self, stated: Terms, dating: Dating) -> "Booking":
        """By any `payment_lag`. A `payment_date`, or a note's maturity that is one, must then agree with it."""
        if not (days := stated.get("payment_lag")):
            return self
        if has_random_rates(stated):
            raise CellError("payment_lag", f"{_under_random_rates(stated)}, it can only be 0")
        booking, maturity = self._replace(delay=(dating, days)), self.terms["maturity"]
        lag = booking.paid_at([maturity])[0] - maturity
        if (self.lag or "payment_date" in stated) and abs(lag - self.lag) > _SAME_TIME:
            column = "payment_date" if "payment_date" in stated else "maturity"
            found = f"it pays {lag * DAYS_IN_YEAR:.0f} days after the last fixing, and the `{column}` says"
            raise CellError("payment_lag", f"{found} {self.lag * DAYS_IN_YEAR:.0f}. Keep one of the two")
        return booking._replace(lag=lag)

    def paid_at(self, times: Sequence[float]) -> Sequence[float]:
        """When what falls due at each time is paid."""
        if self.delay is None or not len(times):
            return [time + self.lag for time in times]
        try:
            return self.delay[0].later(times, self.delay[1])
        except ValueError as error:
            raise CellError("payment_lag", str(error)) from None

    def other_lags(self) -> tuple[float, ...]:
        """The least and the most of a payment before the maturity, if weekends and holidays make them differ."""
        if self.delay is None or not pays_early(terms := self.terms):
            return ()
        dates = terms.get("dates")
        times = dates if isinstance(dates, tuple) else self.delay[0].business_times(terms["maturity"]).tolist()
        lags = np.subtract(self.paid_at(times), times)
        return float(lags.min()), float(lags.max())

    def cautions(self, stated: Terms) -> Iterator[tuple[str, str]]:
        if _repeats_quantity(stated, self.terms):
            found = "it multiplies the `quantity`, though it equals that times the strike or the spot"
            yield "notional", f"{found}. If it only reports the size, pass --ignore notional"
        if not (days := round(_final_gap(stated) * DAYS_IN_YEAR)):
            return
        found = f"it is {days} day{'s' * (days > 1)} after the last of `dates`"
        if self.terms["maturity"] == stated["maturity"]:
            advice = "If it is only the day of payment, write it as `payment_date`, and the last date as `maturity`"
            yield "maturity", f"{found}, and the final level is read then. {advice}"
        elif "payment_date" not in stated and self.delay is None:
            advice = "To read the final level then, list it in `knock_in_dates`"
            yield "maturity", f"{found}, and is taken for the day of payment. {advice}"


def pays_early(terms: Terms) -> bool:
    """Whether some payment may fall due before the maturity."""
    if terms["payoff"] == "autocallable":
        return terms["dates"] != 1 and terms["dates"] != (terms["maturity"],)
    return "exercise" in terms or (terms.get("knock") == "out" and terms["rebate"] != 0)


def levels_as_prices(stated: Terms, given: dict[str, Any], spot: float | None, is_seasoned: bool) -> Terms:
    """Convert levels written as percentages to prices, using `reference`, or `spot` for a new trade.

    The prices then stay fixed under shocks. `spot` is None unless the trade is on one plain asset.
    """
    shares = [column for column in LEVELS if column in stated and any(are_percentages(given.get(column)))]
    if not shares or spot in (None, 1) or is_percentage(given.get("spot")):
        return {}
    column, base = shares[0], stated.get("reference", spot)
    said, prices = shown(given[column]), [own for own in LEVELS if own in stated and own not in shares]
    if isinstance(base, tuple):
        raise CellError("reference", f"give one number for one asset; got {len(base)}")
    if "reference" in given and (base <= 0 or is_percentage(given["reference"])):
        raise CellError("reference", f"it must be a positive price, as `spot` is; got {shown(given['reference'])}")
    if signed := next((own for own in shares if min(listed(stated[own])) < 0 or str(given[own])[0] == "+"), None):
        cause = "may be a share of the spot, or a distance from it. Write 105% for 5% above it, and 95% for 5% below"
        raise CellError(signed, f"{shown(given[signed])} {cause}")
    if not all(itertools.chain(*(are_percentages(given[own]) for own in shares))):
        raise CellError(column, "it mixes percentages and prices. Write all alike")
    if "reference" not in stated and is_seasoned:
        cause = "may be of today's spot, or of the spot when the trade was struck"
        raise CellError(
            column, f"{said} {cause}. Write it as a price, or give that spot as `reference` or its date as `start`"
        )
    if "reference" not in stated and prices:
        cause = f"may be of the spot or of the `{prices[0]}`"
        raise CellError(column, f"{said} {cause}. Write it as a price, or give what it is of as `reference`")
    if "notional" in stated and stated["payoff"] != "touch" and stated.get("pays") != "cash":
        count = f"{stated['notional'] / base:.10g}"
        cause = f"beside a `{column}` of {said}, it may count options, or be the cash value of {count} of them"
        raise CellError("notional", f"{cause}. Write their number as `quantity`")
    scaled = {own: tuple(share_of(share, base) for share in listed(stated[own])) for own in shares}
    return {own: prices if isinstance(stated[own], tuple) else prices[0] for own, prices in scaled.items()}


def share_of(share: float, price: float) -> float:
    """Rounded, so that 110% of 100 is exactly 110."""
    return float(f"{share * price:.14g}")


def size_of(stated: Terms) -> float:
    size = stated["quantity"] * (1.0 if takes_notional(stated["payoff"]) else stated.get("notional", 1.0))
    if (participation := stated.get("participation", 1.0)) <= 0:
        raise CellError("participation", f"it must be positive; got {participation:g}")
    if participation != 1 and stated["payoff"] in NOTES:
        cause = f"in {stated['payoff']}, it may gear the returns or the whole payment"
        raise CellError("participation", f"{cause}. For the whole payment, multiply `notional` by it instead")
    if not abs(size := size * participation) <= MAX_QUANTITY:
        raise CellError("quantity", f"it may be at most {MAX_QUANTITY:g} in size; got {size:g}")
    signed = [own for own in ("quantity", "notional") if stated.get(own, 0) < 0]
    if len(signed) == 2:
        raise CellError("notional", "with a negative `quantity`, its minus may repeat the sale or undo it. Keep one")
    if (side := stated.get("side")) and signed:
        found = f"{side} with a `{signed[0]}` of {stated[signed[0]]:g} may be a short position or a long one"
        raise CellError("side", f"{found}. Leave out the minus; or if the signs give the side, --ignore this column")
    return -size if side == "sell" else size


def _repeats_quantity(stated: Terms, terms: Terms) -> bool:
    """Whether `notional` looks like `quantity` times the strike or the spot, as many desks report it."""
    if "notional" not in stated or takes_notional(stated["payoff"]) or abs(stated["quantity"]) in (0, 1):
        return False
    each, prices = abs(stated["notional"] / stated["quantity"]), (terms.get("strike"), terms.get("spot"))
    return any(isinstance(price, float) and math.isclose(each, price, rel_tol=1e-3) for price in prices)


def _final_gap(stated: Terms) -> float:
    """The years from a note's last date to its maturity; or 0 if the row observes or pays it later still."""
    maturity, dates, watched = stated["maturity"], stated.get("dates"), stated.get("knock_in_dates")
    if stated["payoff"] != "autocallable" or not isinstance(dates, tuple):
        return 0.0
    is_paid_later = stated.get("payment_date", maturity) > maturity + _SAME_TIME
    is_watched_later = isinstance(watched, tuple) and watched[-1] > dates[-1] + _SAME_TIME
    return 0.0 if is_paid_later or is_watched_later else max(maturity - dates[-1], 0.0)


def _matures_on_payment(stated: Terms) -> bool:
    """Whether `maturity` is the payment day, a few days after the last observation, as on a term sheet."""
    if not _SAME_TIME < (gap := _final_gap(stated)) < _LONGEST_SETTLEMENT:
        return False
    return all(gap < _STUB * (later - earlier) for earlier, later in itertools.pairwise(stated["dates"]))


def _under_random_rates(terms: Terms) -> str:
    return f"under {terms.get('rate_model', terms['model'])}, whose discount is random"


def _require_deferrable(terms: Terms, lag: float) -> None:
    if has_random_rates(terms):
        raise CellError("payment_date", f"{_under_random_rates(terms)}, it can only be the maturity")
    if lag > _LONGEST_SETTLEMENT and pays_early(terms):
        found = f"it is {lag * DAYS_IN_YEAR:.0f} days after the maturity, and the trade may pay before that"
        raise CellError("payment_date", f"{found}: it may delay every payment, or only the last. Neither is priced")
