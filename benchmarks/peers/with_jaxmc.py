"""jaxmc through its public interface, with nothing tuned."""

import os

import jax

import jaxmc as mc
from benchmarks.cases import Caplet, Case, Pricer, Quote


def pricer(case: Case, dtype: str, variant: str) -> Pricer:
    jax.config.update("jax_enable_x64", dtype == "float64")
    mesh = None
    if variant == "mesh":
        jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
        mesh = jax.make_mesh((jax.device_count(),), ("paths",))
    if isinstance(case, Caplet):
        model = mc.CIR(case.r0, case.kappa, case.theta, case.vol)
        payoff = mc.Caplet(case.strike, case.maturity, case.notional)
    else:
        model = mc.BlackScholes(case.spots, case.vol, case.rate, correlation=case.correlation)
        payoff = mc.European(case.strike, case.maturity, on=mc.Basket())
        if case.levels is not None:
            payoff = mc.Barrier(payoff, case.levels, dates=case.steps)
    methods = {"RIS": mc.RIS(), "ADIS": mc.ADIS(), "PMC": mc.PMC(), "Auto": mc.Auto()}
    method, key = methods.get(variant, mc.Crude()), jax.random.key(0)
    run = jax.jit(mc.price, static_argnames=("samples", "steps")) if "jit" in variant else mc.price

    def price(paths: int) -> Quote:
        result = run(model, payoff, key=key, samples=paths, steps=case.steps, method=method, mesh=mesh)
        return Quote(float(result.value), float(result.stderr))

    return price
