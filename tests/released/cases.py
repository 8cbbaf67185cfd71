"""Calls that span every model, payoff and method. They use released names alone."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc


class Reverting(mc.CustomModel):
    spot: float
    vol: float
    rate: float

    default_steps, continuous = None, True

    def start(self):
        return jnp.log(self.spot / 90)

    def step(self, state, time, dt, normals):
        return state * jnp.exp(-dt) + self.vol * jnp.sqrt(-jnp.expm1(-2 * dt) / 2) * normals[0]

    def observe(self, state, time):
        return 90 * jnp.exp(state), jnp.exp(-self.rate * time)


class Coupons(mc.CustomPayoff):
    times: tuple
    level: float

    def cash_flows(self, path):
        return jnp.where(path[:, 0] > self.level, 5.0, 0.0)


class Tilted(mc.CustomMethod):
    shift: jax.Array = 0.0

    stages, pilot = 1, 1024

    def sample(self, normals):
        point = normals + self.shift
        return point, (normals @ normals - point @ point) / 2

    def learn(self, points, log_weights, payoffs):
        return Tilted(jax.nn.softmax(log_weights + jnp.log(payoffs + 1e-30)) @ points)


ONE = mc.BlackScholes(100.0, 0.2, 0.05, 0.01)
THREE = mc.BlackScholes([100.0, 90.0, 110.0], [0.2, 0.3, 0.25], 0.03, correlation=0.4)
CURVES = mc.BlackScholes(100.0, mc.Piecewise([0.4], [0.15, 0.3]), mc.Piecewise([0.7], [0.02, 0.05]))
HESTON = mc.Heston(100.0, 0.04, 1.5, 0.04, 0.6, -0.7, 0.03)
MERTON = mc.Merton(100.0, 0.2, 0.5, -0.1, 0.15, 0.03)
RATE = mc.CIR(0.08, 0.2, 0.08, 0.02)
CEV = mc.LocalVol(100.0, lambda t, s: 2 * s**-0.5, 0.02)
SURFACE = mc.LocalVol(100.0, mc.VolGrid([0.0, 1.0], [80.0, 120.0], [[0.3, 0.2], [0.26, 0.22]]))
HYBRID = mc.SDE(
    100.0,
    lambda t, x: jnp.array([x[1] * x[0], 0.04 - x[1]]),
    lambda t, x: jnp.array([0.2 * x[0], 0.01]),
    lambda t, x: x[1],
    factors=0.03,
)
USERS = Reverting(100.0, 0.3, 0.05)

CALL, CAPLET, NOTE = mc.European(105.0, 1.0), mc.Caplet(0.085, 1.0, 1000.0), Coupons((0.5, 1.0), 100.0)
ASIAN, BASKET = mc.Asian(100.0, 1.0, 6), mc.European(100.0, 1.0, on=mc.Basket())
PUT_MODEL = mc.BlackScholes(36.0, 0.2, 0.06)
NOTE_TERMS = {"maturity": 2.0, "dates": 8, "coupon": 0.02, "coupon_level": 0.7, "knock_in": 0.6}


def bermudan(**options):
    return mc.Bermudan(mc.European(40.0, 1.0, "put"), dates=4, **options)


def network(seed):
    """What a saved policy was learned with. Its weights come from the file, whatever the seed."""
    return mc.Regression(network=eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(seed)), steps=64)


def _call(entry, *arguments, method=None, **options):
    options = {"key": jax.random.key(7), "samples": 1 << 14, "method": method or mc.Crude()} | options
    return functools.partial(entry, *arguments, **options)


price, greeks = functools.partial(_call, mc.price), functools.partial(_call, mc.greeks)

CASES = {
    "basket by Auto": price(THREE, BASKET, method=mc.Auto()),
    "far on both sides by Auto": _call(mc.expectation, lambda g: abs(g[0]) > 4.5, 2, method=mc.Auto()),
    "caplet by PMC": price(RATE, CAPLET, method=mc.PMC(iterations=2), steps=16),
    "caplet with its bias": price(RATE, CAPLET, method=mc.Shift(0.2), steps=8, bias=True),
    "Heston by Sobol": price(HESTON, CALL, method=mc.Sobol(), steps=8),
    "Heston barrier with its bias": price(HESTON, mc.Barrier(CALL, 85.0, rebate=2.0), steps=8, bias=True),
    "Merton Asian by RIS": price(MERTON, ASIAN, method=mc.RIS()),
    "digital by RIS reusing, to a tolerance": price(
        ONE, mc.Digital(130.0, 1.0, pays="asset"), method=mc.RIS(reuse=True), samples=1 << 17, rtol=0.015
    ),
    "CEV by ADIS": price(CEV, CALL, method=mc.ADIS(), steps=8),
    "surface by NADIS": price(SURFACE, mc.European(95.0, 1.0, "put"), method=mc.NADIS(pilot=2048), steps=8),
    "best-of by Mixture": price(THREE, mc.European(160.0, 1.0, on=mc.BestOf()), method=mc.Mixture(3)),
    "worst-of by CrossEntropy": price(THREE, mc.Digital(150.0, 1.0, on=mc.WorstOf()), method=mc.CrossEntropy()),
    "a score by CrossEntropy": _call(mc.expectation, lambda g: g.sum() > 9, 3, method=mc.CrossEntropy(score=jnp.sum)),
    "seasoned Asian by ModeShift": price(
        ONE, mc.Asian(110.0, 1.0, [0.3, 0.9], average="geometric", past=[98, 104]), method=mc.ModeShift()
    ),
    "lookback under curves": price(CURVES, mc.Lookback(None, 1.0, "put", extremum=104.0), method=mc.Crude(True)),
    "lookback on dates": price(HYBRID, mc.Lookback(100.0, 1.0, dates=4), steps=8),
    "knock-out with rebates": price(THREE, mc.Barrier(BASKET, [80, 70, 85], dates=6, rebate=3.0)),
    "knock-in on a basket": price(THREE, mc.Barrier(BASKET, 110.0, "up", "in", rebate=1.0), steps=8),
    "nested rebates": price(
        MERTON, mc.Barrier(mc.Barrier(CALL, 85.0, rebate=2.0), 130.0, "up", dates=4, rebate=1.0), steps=8
    ),
    "path payoff": price(ONE, mc.PathPayoff(lambda s: jnp.abs(s[1, 0] - s[0, 0]), [0.25, 1.0])),
    "a path longer than a block": price(ONE, mc.Asian(100.0, 1.0, 2500), method=mc.Crude(True), samples=2048),
    "all three of a user's": price(USERS, mc.Barrier(NOTE, 70.0), method=Tilted(), steps=4),
    "Greeks of a basket": greeks(THREE, BASKET, method=mc.RIS()),
    "Greeks of a barrier on dates": greeks(ONE, mc.Barrier(CALL, 90.0, dates=4, rebate=1.0)),
    "Greeks of a lookback": greeks(ONE, mc.Lookback(100.0, 1.0)),
    "Greeks under Heston": greeks(HESTON, CALL, steps=4),
    "Greeks under Merton": greeks(MERTON, mc.Digital(100.0, 1.0)),
    "Greeks of a caplet": greeks(RATE, CAPLET, steps=4),
    "Greeks of a user's": greeks(USERS, NOTE),
    "Esscher": _call(mc.adaptive_expectation, mc.Esscher(lambda x: x > 6, mc.Exponential(1.0)), method=mc.ADIS()),
    "control variates": _call(
        mc.adaptive_expectation, mc.ControlVariates(jnp.exp, jnp.square, jax.random.normal, 1.0), method=mc.NADIS()
    ),
    "pmc": functools.partial(
        mc.pmc,
        lambda x: -((x - 1) ** 2) / 2,
        [mc.RandomWalk(1.5), mc.Independent(mc.StudentT(5.0, 0.0, 2.0), adapt=True)],
        key=jax.random.key(7),
        initial=mc.Normal(0.0, 3.0),
        particles=2000,
        iterations=3,
    ),
    "Bermudan": price(PUT_MODEL, bermudan()),
    "touch": price(ONE, mc.Touch((80.0, 125.0), 1.0, "no")),
    "CEV in continuous time": price(CEV, CALL),
}

LEARNERS = {
    "autocallable": price(ONE, mc.Autocallable(**NOTE_TERMS), method=mc.Auto(), samples=1 << 18),
    "cliquet": price(
        mc.LocalVol(100.0, lambda t, s: 0.2, 0.03),
        mc.Cliquet(1.0, 24, -0.02, 0.02),
        method=mc.Auto(),
        samples=1 << 17,
        steps=72,
    ),
    "inside a sphere": _call(mc.expectation, lambda g: g @ g < 0.3, 10, method=mc.Auto(), samples=1 << 16),
    "long Heston put": price(
        mc.Heston(100.0, 0.04, 0.5, 0.04, 1.0, -0.9),
        mc.European(70.0, 10.0, "put"),
        method=mc.Auto(),
        samples=1 << 18,
        steps=80,
    ),
}
"""Calls that are repeated only with the proposal that a release saved."""

SAVED = {
    "crude": "lookback under curves",
    "sobol": "Heston by Sobol",
    "shift": "Merton Asian by RIS",
    "mixture": "best-of by Mixture",
    "auto": "basket by Auto",
    "family": "Esscher",
    "auto_recast": "autocallable",
    "auto_by_period": "cliquet",
    "auto_spreads": "inside a sphere",
    "auto_hedge": "long Heston put",
}
"""For each kind of saved proposal, the case that learns it."""

_TRADE = {"model": "black_scholes", "payoff": "european", "spot": 100, "vol": 0.2, "strike": 100, "maturity": "1Y"}
BOOK = [{"id": "call", **_TRADE}, {"id": "put", **_TRADE, "kind": "put", "quantity": -3}]

_ON_MARKET = {"payoff": "european", "strike": 100, "maturity": "1Y"}
MARKET_BOOK = [
    {"id": "flat", "underlying": "ACME", "model": "black_scholes", **_ON_MARKET, "quantity": 10},
    {"id": "smile", "underlying": "BOLT", "model": "local_vol", **_ON_MARKET, "kind": "put", "quantity": -2},
    {"id": "heston", "underlying": "CRUX", "model": "heston", **_ON_MARKET, "steps": 8},
    {"id": "merton", "underlying": "DUNE", "model": "merton", **_ON_MARKET},
    {"id": "caplet", "underlying": "SHORT", "model": "cir", **_ON_MARKET, "payoff": "caplet", "strike": 0.03},
]
"""On a release's `market.csv`, which has every item."""
RISK = {"greeks": True, "shocks": [-0.1, 0.1]}


def _score(normals):
    return normals.sum()


def _push(time, spots, memory):
    return 0.1, memory


def journal_methods(folder):
    """Methods that a journal must recognise again, given the folder of a release's saved proposals."""
    kinds = [kind for kind in SAVED if kind not in ("crude", "sobol", "family") and (folder / f"{kind}.json").exists()]
    loaded = {kind: mc.load_proposal(folder / f"{kind}.json") for kind in kinds}
    tuned = (
        mc.Auto(pilot=4096),
        mc.RIS("full"),
        mc.ADIS(gain=0.5),
        mc.NADIS(batch=64),
        mc.Mixture(3),
        mc.PMC(iterations=2),
    )
    others = mc.CrossEntropy(pilot=999), mc.ModeShift(pilot=999), mc.Crude(True), Tilted(np.float32(0.5))
    if folder.name != "016d482":
        loaded |= {
            "score": mc.CrossEntropy(score=_score),
            "drift": mc.Drift(_push, 1.0),
            "matrix": mc.RIS([[1.0], [2.0]]),
        }
    return {"default": "auto"} | loaded | {type(method).__name__: method for method in (*tuned, *others)}
