"""Each module measures one family of models.

A gain falls as more of a path's variance lies in its single steps, which Sobol points do not reach. Under
stochastic-local volatility, the noise of the correction for the time step caps it.
"""

import importlib
import pkgutil
from collections.abc import Iterator

from benchmarks.targets import Target


def targets() -> Iterator[Target]:
    for module in pkgutil.iter_modules(__path__):
        yield from importlib.import_module(f"{__name__}.{module.name}").targets()
