import datetime
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxmc as mc

NYSE, LSE = ql.UnitedStates(ql.UnitedStates.NYSE), ql.UnitedKingdom(ql.UnitedKingdom.Exchange)
CALENDARS = {
    "XNYS": NYSE,
    "xlon": LSE,
    "TARGET": ql.TARGET(),
    "weekends": ql.WeekendsOnly(),
    "XNYS|XLON": ql.JointCalendar(NYSE, LSE),
}
ROLLS = {
    "following": ql.Following,
    "modified_following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}


def days(*arguments, **options):
    return [round(365 * years) for years in mc.schedule(*arguments, **options)]


@pytest.mark.parametrize("calendar", CALENDARS)
def test_business_days_are_quantlibs(calendar):
    start, end = ql.Date(1, 1, 2015), ql.Date(31, 12, 2035)
    expected = [day - start for day in CALENDARS[calendar].businessDayList(start + 1, end)]
    assert days("2015-01-01", "2035-12-31", "1B", calendar=calendar) == expected


@pytest.mark.parametrize("roll", ROLLS)
@pytest.mark.parametrize("calendar", CALENDARS)
def test_schedules_and_lags_are_quantlibs(calendar, roll):
    rng, theirs, rule = np.random.default_rng(0), CALENDARS[calendar], ROLLS[roll]
    today = ql.Date(15, 6, 2026)
    for start in (ql.Date(31, 1, 2024), *(today + int(shift) for shift in rng.integers(-900, 900, 11))):
        end, every, lag = (
            start + int(rng.integers(40, 2000)),
            rng.choice(["1W", "1M", "3M", "1Y"]),
            int(rng.integers(6)),
        )
        dates = ql.Schedule(start, end, ql.Period(str(every)), theirs, rule, rule, ql.DateGeneration.Forward, False)
        expected = [(theirs.advance(day, lag, ql.Days) if lag else day) - today for day in dates]
        options = {"calendar": calendar, "roll": roll, "lag": lag, "today": today.ISO()}
        assert days(start.ISO(), end.ISO(), str(every), **options) == expected[1:]
        assert days(start.ISO(), end.ISO(), str(every), include_start=True, **options) == expected


def test_defaults_and_forms_of_dates():
    friday = datetime.date(2026, 5, 1)
    assert days(friday, np.datetime64("2026-05-04"), "1D") == [1, 2, 3]
    assert days(pd.Timestamp(friday), "2026-05-04", "1D", calendar="weekends") == [3]
    assert days(friday, "2026-05-10", "1B") == [3, 4, 5, 6, 7]
    assert days(friday, "2026-05-11", "2 business days") == [4, 6, 10]
    assert days(friday, "2026-05-07", "1B", calendar="JP") == [6]  # Golden Week.
    assert days("2026-04-30", "2026-05-04", "1B", calendar="SA") == [3, 4]  # Its weekend is Friday and Saturday.


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"every": "3Q"}, "`every` must be a period"),
        ({"every": "0M"}, "`every` must be a period"),
        ({"start": "01/02/2026"}, "`start` must be a date"),
        ({"today": pd.NaT}, "`today` must be a date"),
        ({"end": "2025-01-01"}, "`end` must be after `start`"),
        ({"end": "9999-01-01"}, "by at most 200 years"),
        ({"end": "2200-01-01", "every": "1B", "calendar": "XNYS"}, "at most 10,000 dates"),
        ({"end": "2060-01-01", "every": "1D"}, "at most 10,000 dates"),
        ({"end": "2150-01-01", "calendar": "XNYS"}, "XNYS has the holidays of .* only; got a date in 2150"),
        ({"calendar": "Narnia"}, "`calendar` must be an exchange"),
        ({"calendar": "US-XX"}, "`calendar` must be an exchange"),
        ({"calendar": 3}, "`calendar` must be a name"),
        ({"roll": "nearest"}, "`roll` must be 'following'"),
        ({"lag": 1.5}, "`lag` must be a whole number"),
    ],
)
def test_bad_input_is_refused_quickly(changes, message):
    began = time.process_time()
    with pytest.raises(ValueError, match=message):
        mc.schedule(**{"start": "2026-01-02", "end": "2027-01-02", "every": "3M"} | changes)
    assert time.process_time() - began < 2


@pytest.mark.long
def test_holidays_are_imported_only_for_a_calendar():
    code = "import sys, jaxmc; jaxmc.schedule('2026-01-02', '2027-01-02', '1B'); assert 'holidays' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
