"""Reading what earlier releases wrote. Nothing else in the package knows of their formats."""

import dataclasses
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmc.book.options import METHODS, Attempt, Options
from jaxmc.core.checks import unchecked
from jaxmc.sampling.base import Method
from jaxmc.sampling.methods.custom import CustomMethod
from jaxmc.sampling.proposals.auto import AutoProposal


def journal_header(options: Options, header: dict[str, Any]) -> dict[str, Any]:
    """The header with its settings as today's version writes them."""
    settings = header.get("settings", {})
    if header["version"] < 3 and "method" in settings:
        settings = settings | {"method": _method_of_version_2(settings["method"], options)}
    return header | {"settings": settings}


def _method_of_version_2(said: str, options: Options) -> str:
    """Versions 1 and 2 name the classes that were tried. A hash cannot be translated, so it is taken again."""
    names = {kind.__name__: name for name, kind in METHODS.items() if name != "auto"} | {"Sobol, then Auto": "auto"}
    if isinstance(options.method, Method) and said == _hashed_as_in_version_2(options.method, options.attempts[-1]):
        return options.described()["method"]
    return names.get(said, said)


def _hashed_as_in_version_2(method: Method, attempt: Attempt) -> str:
    """By the `repr` of the learner, under the names that its class and fields had then."""
    learner: Any = attempt.method
    values = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(learner)]
    if isinstance(method, CustomMethod):
        learner = _stand_in("_Learning", given=learner.start.learned)
    elif isinstance(getattr(method, "learned", None), CustomMethod):
        learner = _stand_in("_Sampling", learned=learner.learned)
    elif isinstance(method, AutoProposal):
        fields = "centres", "weights", "mirrors", "sobol", "drivers", "_basis", "_lifts"
        learner = _stand_in("Tailored", **{name: getattr(method, name, None) for name in fields})
    return f"{type(learner).__name__} {hashlib.sha256(repr((learner, values)).encode()).hexdigest()[:8]}"


def _stand_in(name: str, **fields: Any) -> eqx.Module:
    """A module that prints as one of that name and those fields did."""
    defaults = {field: dataclasses.field(default=None) for field in fields}
    kind = type(eqx.Module)(name, (eqx.Module,), {"__annotations__": dict.fromkeys(fields, Any), **defaults})
    return unchecked(kind, **fields)
