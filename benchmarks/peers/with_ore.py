"""The exposure and CVA of a netting set of swaps under Hull-White, by the Open Source Risk Engine (ORE).

These settings reached a given error in the CVA of `benchmarks.exposure` soonest, with ORE 1.8.17:

- Its American Monte Carlo on a computation graph. Its older American Monte Carlo takes longer and is 0.4% low, and
  its classic revaluation takes thousands of times as long for a path.
- The whole netting set as one trade with many legs, which is ten times as fast as a trade for each swap.
- Scrambled Sobol points with a Brownian bridge, and a cubic regression.
- The numeraire's horizon at two thirds of the last time. Without that shift the error is over ten times as large.
- A process on each core, with its own scramble, since that engine has one thread.
"""

import functools
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import loky
import numpy as np

# ORE counts in dates. By this day count, with no holidays, a month is exactly a twelfth of a year.
DAY_COUNT = "30/360"


class PlainSwap(NamedTuple):
    """The arguments of `jaxmc.Swap`. The dates are evenly spaced, and none is past."""

    fixed_rate: float
    dates: Sequence[float]
    kind: str
    notional: float


class Market(NamedTuple):
    """The rate and the hazard are flat and continuously compounded."""

    rate: float
    reversion: float
    vol: float
    hazard: float
    recovery: float


class Exposure(NamedTuple):
    cva: float
    positive: np.ndarray
    """The discounted mean of the positive exposure, at each time."""
    seconds: float
    """From the swaps to the CVA, without starting a process or importing ORE."""


def exposure(swaps: Sequence[PlainSwap], market: Market, times: Sequence[float], paths: int, seed: int) -> Exposure:
    """The `paths` are shared among the cores. All times are whole months."""
    if times[-1] < max(swap.dates[-1] for swap in swaps):
        raise ValueError("The times must reach the last payment, or ORE leaves out the trade")
    cores = loky.cpu_count()
    run = functools.partial(_on_one_core, swaps, market, times, paths // cores)
    # ORE would take a seed of 0 from the clock.
    seeds = range(1 + cores * seed, 1 + cores * (seed + 1))
    cvas, profiles, seconds = zip(*loky.get_reusable_executor(cores, timeout=60).map(run, seeds), strict=True)
    return Exposure(float(np.mean(cvas)), np.mean(profiles, axis=0), max(seconds))


def _on_one_core(swaps: Sequence[PlainSwap], market: Market, times: Sequence[float], paths: int, seed: int) -> Exposure:
    import ORE  # It wraps a QuantLib of its own, so only the workers load it.

    start, indices, inputs = time.perf_counter(), sorted({_index(swap) for swap in swaps}), ORE.InputParameters()
    inputs.setAsOfDate(_date(0))
    inputs.setEntireMarket(True)
    inputs.setAllFixings(True)
    inputs.setImplyTodaysFixings(True)
    for set_currency in (inputs.setBaseCurrency, inputs.setExposureBaseCurrency, inputs.setXvaBaseCurrency):
        set_currency("EUR")
    quotes = _set_market(inputs, indices, market)
    inputs.setPortfolio(_portfolio(swaps))
    netting = {"NettingSet": {"NettingSetId": "SET", "ActiveCSAFlag": False}}
    inputs.setNettingSetManager(_xml(NettingSetDefinitions=netting))
    _set_simulation(inputs, indices, market, times, paths, seed)
    _set_engines(inputs)
    inputs.setCvaAnalytic(True)
    inputs.setExposureProfiles(True)
    inputs.setExposureProfilesByTrade(False)
    inputs.setAnalytics("EXPOSURE,XVA")
    with tempfile.TemporaryDirectory() as folder:
        inputs.setResultsPath(folder)
        app = ORE.OREApp(inputs, f"{folder}/log.txt", 1, False)
        app.run(ORE.StrVector(quotes), ORE.StrVector([]))
        seconds = time.perf_counter() - start
        app.closeLog()
        if "xva" not in app.getReportNames():
            raise RuntimeError(f"ORE failed:\n{Path(folder, 'log.txt').read_text()}")

    def column(name: str, header: str) -> np.ndarray:
        report = app.getReport(name)
        return np.array(report.dataAsReal([report.header(index) for index in range(report.columns())].index(header)))

    return Exposure(column("xva", "CVA")[0], column("exposure_nettingset_SET", "EPE")[1:], seconds)


def _months(years: float) -> int:
    if abs(12 * years - (months := round(12 * years))) > 1e-6:
        raise ValueError(f"Times must be whole months, got {years} years")
    return months


def _date(years: float) -> str:
    year, month = divmod(_months(years), 12)
    return f"{2027 + year}-{1 + month:02}-04"


def _xml(**tags: Any) -> str:
    """A list repeats its tag, and a dictionary nests. What follows a space in a tag is its attributes."""

    def element(tag: str, content: Any) -> str:
        if isinstance(content, list):
            return "".join(element(tag, item) for item in content)
        return f"<{tag}>{_xml(**content) if isinstance(content, dict) else content}</{tag.split()[0]}>"

    return "".join(element(*pair) for pair in tags.items())


def _index(swap: PlainSwap) -> str:
    months = _months(swap.dates[1] - swap.dates[0])
    return f"EUR-FLOAT-{months}M" if months % 12 else f"EUR-FLOAT-{months // 12}Y"


def _legs(swap: PlainSwap) -> list[dict]:
    dates = {"Calendar": "NullCalendar", "Dates": {"Date": [_date(years) for years in swap.dates]}}
    shared = {"Currency": "EUR", "DayCounter": DAY_COUNT, "PaymentConvention": "U"}
    shared |= {"Notionals": {"Notional": swap.notional}, "ScheduleData": {"Dates": dates}}
    fixed = {"LegType": "Fixed", "FixedLegData": {"Rates": {"Rate": swap.fixed_rate}}}
    floating = {"LegType": "Floating", "FloatingLegData": {"Index": _index(swap), "FixingDays": 0}}
    return [shared | fixed | {"Payer": swap.kind == "payer"}, shared | floating | {"Payer": swap.kind != "payer"}]


def _portfolio(swaps: Sequence[PlainSwap]) -> str:
    trade = {"TradeType": "Swap", "Envelope": {"CounterParty": "THEM", "NettingSetId": "SET"}}
    legs = [leg for swap in swaps for leg in _legs(swap)]
    return _xml(Portfolio={'Trade id="ALL"': trade | {"SwapData": {"LegData": legs}}})


def _set_market(inputs: Any, indices: list[str], market: Market) -> list[str]:
    """Returns the quotes of the curves."""
    discount = f"DISCOUNT/RATE/EUR/FLAT/{_date(100)}"
    hazard, recovery = "HAZARD_RATE/RATE/THEM/SR/EUR/1Y", "RECOVERY_RATE/RATE/THEM/SR/EUR"
    index = {"FixingCalendar": "NullCalendar", "DayCounter": DAY_COUNT, "SettlementDays": 0}
    index |= {"BusinessDayConvention": "U", "EndOfMonth": False}
    cds = {"Id": "CDS", "SettlementDays": 0, "Calendar": "NullCalendar", "Frequency": "Quarterly", "Rule": "Forward"}
    cds |= {"PaymentConvention": "U", "DayCounter": DAY_COUNT, "SettlesAccrual": True, "PaysAtDefaultTime": True}
    inputs.setConventions(_xml(Conventions={"IborIndex": [{"Id": name} | index for name in indices], "CDS": cds}))

    curve = {"CurveId": "FLAT", "CurveDescription": "", "Currency": "EUR", "DiscountCurve": ""}
    segment = {"Direct": {"Type": "Discount", "Quotes": {"Quote": discount}}}
    rates = curve | {"Segments": segment, "YieldCurveDayCounter": DAY_COUNT}
    defaults = curve | {"Type": "HazardRate", "DayCounter": DAY_COUNT, "Conventions": "CDS"}
    defaults |= {"RecoveryRate": recovery, "Quotes": {"Quote": hazard}}
    curves = {"YieldCurves": {"YieldCurve": rates}, "DefaultCurves": {"DefaultCurve": defaults}}
    inputs.setCurveConfigs(_xml(CurveConfiguration=curves))

    uses = {
        'DiscountingCurves id="default"': {'DiscountingCurve currency="EUR"': "Yield/EUR/FLAT"},
        'IndexForwardingCurves id="default"': {f'Index name="{name}"': "Yield/EUR/FLAT" for name in indices},
        'DefaultCurves id="default"': {'DefaultCurve name="THEM"': "Default/EUR/FLAT"},
    }
    inputs.setTodaysMarketParams(_xml(TodaysMarket=uses))
    quotes = {discount: np.exp(-100 * market.rate), hazard: market.hazard, recovery: market.recovery}
    return [f"{_date(0)} {name} {value}" for name, value in quotes.items()]


def _set_simulation(
    inputs: Any, indices: list[str], market: Market, times: Sequence[float], paths: int, seed: int
) -> None:
    grid = {"Grid": ",".join(f"{_months(years)}M" for years in times), "Calendar": "NullCalendar"}
    grid |= {"DayCounter": DAY_COUNT, "Sequence": "Burley2020SobolBrownianBridge", "Seed": seed, "Samples": paths}
    constant = {"Calibrate": False, "ParamType": "Constant", "TimeGrid": ""}
    rates = {
        "CalibrationType": "None",
        "Volatility": constant | {"VolatilityType": "HullWhite", "InitialValue": market.vol},
        "Reversion": constant | {"ReversionType": "HullWhite", "InitialValue": market.reversion},
        "ParameterTransformation": {"ShiftHorizon": 2 / 3 * times[-1], "Scaling": 1},
    }
    # The graph takes no other scheme than Euler's.
    model = {"DomesticCcy": "EUR", "Currencies": {"Currency": "EUR"}, "Discretization": "Euler"}
    model |= {"BootstrapTolerance": 1e-4, "InterestRateModels": {'LGM ccy="EUR"': rates}}
    model |= {"InstantaneousCorrelations": ""}
    curves = {"Configuration": {"Tenors": "1Y,100Y", "Interpolation": "LogLinear", "Extrapolation": True}}
    simulated = {"BaseCurrency": "EUR", "Currencies": {"Currency": "EUR"}, "Indices": {"Index": indices}}
    text = _xml(
        Simulation={"Parameters": grid, "CrossAssetModel": model, "Market": simulated | {"YieldCurves": curves}}
    )
    inputs.setExposureSimMarketParams(text)
    inputs.setScenarioGeneratorData(text)
    inputs.setCrossAssetModelData(text)
    inputs.setExposureObservationModel("Disable")


def _set_engines(inputs: Any) -> None:
    def engines(model: str, engine: str) -> str:
        product = {"Model": model, "ModelParameters": "", "Engine": engine, "EngineParameters": ""}
        # The model looks for swaptions' volatilities, though it is not calibrated to them.
        lenient = {'Parameter name="AllowModelFallbacks"': True}
        return _xml(PricingEngines={'Product type="Swap"': product, "GlobalParameters": lenient})

    for set_engine in (inputs.setPricingEngine, inputs.setSimulationPricingEngine):
        set_engine(engines("DiscountedCashflows", "DiscountingSwapEngine"))
    for set_engine in (inputs.setAmcPricingEngine, inputs.setAmcCgPricingEngine):
        set_engine(engines("CrossAssetModel", "AMCCG"))
    inputs.setAmc(True)
    inputs.setParameter("simulation", "amcTradeTypes", "Swap")
    inputs.setParameter("simulation", "amcCg", "CubeGeneration")
    inputs.setXvaCgRegressionOrder(3)
    inputs.setXvaCgTradeLevelBreakdown(False)
