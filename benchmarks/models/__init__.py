"""Each module measures one family of models."""

import importlib
import pkgutil
from collections.abc import Iterator

from benchmarks.targets import Target


def targets() -> Iterator[Target]:
    for module in pkgutil.iter_modules(__path__):
        yield from importlib.import_module(f"{__name__}.{module.name}").targets()
