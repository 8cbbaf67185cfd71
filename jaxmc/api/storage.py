"""Saving a learned proposal as versioned JSON, and loading it."""

import os
from typing import Any

import jax
import numpy as np

from jaxmc.api.records import heading, read_record, write_record
from jaxmc.core.checks import as_choice, as_numbers, refuse
from jaxmc.core.tracing import is_traced
from jaxmc.sampling.base import Proposal
from jaxmc.sampling.families.base import AtParameter
from jaxmc.sampling.proposals.auto import AutoProposal
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.hedge import Hedge
from jaxmc.sampling.proposals.shift import Shift
from jaxmc.sampling.proposals.shift_mixture import ShiftMixture
from jaxmc.sampling.proposals.sobol import Sobol

_VERSION = 2
# Each kind's class, and its fields with the ranks that their arrays may have. A plain value has none.
_KINDS: dict[str, tuple[Any, dict[str, tuple[int, ...]]]] = {
    "crude": (Crude, {"antithetic": ()}),
    "sobol": (Sobol, {}),
    "shift": (Shift, {"shift": (0, 1, 2)}),
    "mixture": (ShiftMixture, {"shifts": (2,), "weights": (1,)}),
    "auto": (AutoProposal, {"centres": (2,), "weights": (1,), "mirrors": (2,), "sobol": (0,), "drivers": ()}),
    "family": (AtParameter, {"parameter": (1,)}),
}
# Version 2 adds these to the kind "auto", each where it is in use.
_CHOICES = {"recast": 0, "by_period": 0, "spreads": 2, "hedge_centres": 2, "hedge_units": 2, "hedge_coefficients": 3}


def save_proposal(path: str | os.PathLike[str], proposal: Proposal) -> None:
    """Write a result's `proposal` to a file, which replaces any earlier one only once it is whole.

    Args:
        path: of a JSON file.
        proposal: a result's, from any built-in method but `Drift`.

    Example:
        >>> import tempfile, jaxmc as mc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mc.save_proposal(f"{folder}/shift.json", mc.Shift([1.5]))
        ...     mc.load_proposal(f"{folder}/shift.json").shift.tolist()
        [1.5]
    """
    kind = next((kind for kind, (cls, _) in _KINDS.items() if isinstance(proposal, cls)), None)
    if kind is None or is_traced(proposal):
        refuse("proposal", "the `proposal` of a result, outside jit", proposal)
    choices = _choices_of(jax.device_get(proposal)) if isinstance(proposal, AutoProposal) else {}
    fields = {name: getattr(proposal, name) for name in _KINDS[kind][1]} | choices
    record = heading("proposal", _VERSION) | {"kind": kind}
    record |= {name: np.asarray(jax.device_get(value)).tolist() for name, value in fields.items()}
    _from_record(record)  # Never write what could not be loaded, such as a batch or a failed run's NaN.

    write_record(path, record)


def load_proposal(path: str | os.PathLike[str]) -> Proposal:
    """Read what `save_proposal` wrote, to pass as `method=`. The file holds only numbers, and nothing in it is run.

    Args:
        path: of that file. A damaged one, or one of a later version, raises `ValueError`.

    Example:
        >>> import tempfile, jaxmc as mc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mc.save_proposal(f"{folder}/shift.json", mc.Shift([1.5]))
        ...     mc.load_proposal(f"{folder}/shift.json").shift.tolist()
        [1.5]
    """
    return read_record(path, "proposal", _VERSION, _from_record)


def _from_record(record: dict[str, Any]) -> Proposal:
    cls, ranks = _KINDS[as_choice("kind", record.get("kind"), *_KINDS)]
    if missing := [name for name in ranks if name not in record]:
        raise ValueError(f"it lacks `{missing[0]}`")
    fields = {name: as_numbers(name, record[name], *rank) if rank else record[name] for name, rank in ranks.items()}
    return cls(**fields, **(_choices_in(record) if cls is AutoProposal else {}))


def _choices_of(proposal: AutoProposal) -> dict[str, Any]:
    unused = {"recast": 0, "by_period": 0, "spreads": 1}
    choices = {name: getattr(proposal, name) for name in unused}
    choices = {name: value for name, value in choices.items() if value is not None and np.any(value != unused[name])}
    if proposal.hedge is not None and np.any(proposal.hedge.coefficients):
        choices |= {f"hedge_{name}": value for name, value in proposal.hedge._asdict().items()}
    return choices


def _choices_in(record: dict[str, Any]) -> dict[str, Any]:
    choices: dict[str, Any] = {
        name: as_numbers(name, record[name], rank) for name, rank in _CHOICES.items() if name in record
    }
    parts = [f"hedge_{name}" for name in Hedge._fields]
    if missing := [name for name in parts if name not in choices]:
        if missing != parts:
            raise ValueError(f"it lacks `{missing[0]}`")
        return choices
    hedge = Hedge(*map(choices.pop, parts))
    return choices | {"hedge": hedge}
