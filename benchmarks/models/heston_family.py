"""The gain of the default method under `Bates`, `Quanto` and Heston on two assets, by the error bars at 2²⁰ paths."""

import statistics
from collections.abc import Iterator

import jax

import jaxmc as mc
from benchmarks.gains import race
from benchmarks.peers import best_of_quantlib
from benchmarks.problems import BATES_NUMBERS, TWELVE_MONTHS, priced
from benchmarks.targets import Target

MODELS = {
    "Bates": mc.Bates(*BATES_NUMBERS),
    "two Heston assets": mc.Heston([100.0, 100.0], [0.04, 0.06], 1.5, [0.04, 0.06], 0.5, -0.7, 0.03, correlation=0.6),
    "quanto": mc.Quanto(mc.BlackScholes(100.0, 0.2, 0.05, 0.04), 0.1, 0.3, 0.08),
    "quanto Heston": mc.Quanto(mc.Heston(100.0, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03), 0.1, 0.3, 0.05),
}


def targets(keys: int = 2) -> Iterator[Target]:
    print("\nBates, quantos and several Heston assets")
    for name, model in MODELS.items():
        on, gains = mc.Basket() if model.assets > 1 else None, []
        payoffs = mc.European(100.0, TWELVE_MONTHS, on=on), mc.Asian(100.0, TWELVE_MONTHS, 12, on=on)
        for payoff in payoffs:
            with jax.enable_x64(True):
                crude, auto = race(priced(model, payoff), keys)
            gains.append(crude.stated_cost / auto.stated_cost)
            label = f"{name} {type(payoff).__name__}"
            print(f"{label}: a gain of {gains[-1]:.3g}, in {auto.seconds:.2f} s", flush=True)
            if (peer := best_of_quantlib.cost(label, auto.values.mean())) is not None:
                yield Target(label, "gain of Auto over QuantLib", peer / auto.stated_cost, "≥", 1)
        yield Target(name, "gain of Auto over Crude, geometric mean", statistics.geometric_mean(gains), "≥", 30)
