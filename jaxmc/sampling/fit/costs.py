"""The relative cost of a path under each way of sampling. It is a formula, so that timing never changes a result.

The figures are nanoseconds of one CPU core, fitted to cheap payoffs. A dearer payoff makes Sobol points the better
bargain, so on a close call this errs towards plain sampling.
"""

from typing import NamedTuple, Self

from jaxmc.core.numerics import working_dtype


class Costs(NamedTuple):
    plain: float
    sobol: float
    mixed: float
    fitting: float
    """Of a mixture, once for the whole run."""

    @classmethod
    def of(cls, shape: tuple[int, int], coordinates: int, components: int) -> Self:
        (steps, drivers), width = shape, _width()
        dim, product = steps * drivers, 0.05 * width
        normals, path = 1.6 * dim, (12 + 1.2 * dim) * width**0.5
        waves = 0 if steps == 1 else (1 if coordinates == dim else 2) * dim * (coordinates // drivers * product + 0.3)
        sobol = path + (0 if coordinates == dim else normals) + waves + coordinates * 2.2 * width**1.5
        return cls(
            path + normals, sobol, sobol + components * (2 * width + 2 * coordinates * product), 2e7 + 2e6 * components
        )


def cost_of_equivalent_form(periods: int) -> float:
    """A few special functions on each date."""
    return 8 * _width() * periods


def cost_of_hedging(steps: int) -> float:
    return 3 * _width() * steps


def _width() -> float:
    return working_dtype().itemsize / 4
