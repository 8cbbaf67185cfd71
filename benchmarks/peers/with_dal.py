"""The benchmark's autocallable as a script of DAL, on Sobol points with a Brownian bridge."""

import dal

# DAL counts whole days, 365 to the year.
DAYS = [round(91.25 * quarter) for quarter in range(1, 13)]

_DATE = "IF spot() >= 70 THEN note pays 2 * alive END IF spot() >= 100 THEN note pays 100 * alive alive = 0 END"
_END = " IF spot() < 60 THEN note pays alive * spot() ELSE note pays 100 * alive END"


def autocallable(vol: float, paths: int) -> float:
    today = dal.Date_(2027, 1, 4)
    dal.EvaluationDate_Set(today)
    dates = [dal.Cell_(today.AddDays(days)) for days in [0, *DAYS]]
    note = dal.Product_New(dates, ["alive = 1", *[_DATE] * 11, _DATE + _END])
    model = dal.BSModelData_New(spot=100.0, vol=vol, rate=0.03, div=0.01)
    return dal.MonteCarlo_Value(note, model, paths, "sobol", True, False)["PV"]
