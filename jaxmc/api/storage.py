"""Saving a learned proposal as versioned JSON, and loading it."""

import os
from typing import Any

import jax
import numpy as np

from jaxmc.api.records import heading, read_record, require_fields, write_record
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
# The optional fields of the kind "auto", each with its rank and the value that means it is not in use.
_CHOICES = {"recast": (0, 0), "by_period": (0, 0), "spreads": (2, 1)}
_HEDGE_RANKS = {"centres": 2, "units": 2, "coefficients": 3}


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
    require_fields(record, ranks)
    fields = {name: as_numbers(name, record[name], *rank) if rank else record[name] for name, rank in ranks.items()}
    return cls(**fields, **(_choices_in(record) if cls is AutoProposal else {}))


def _choices_of(proposal: AutoProposal) -> dict[str, Any]:
    choices = {name: getattr(proposal, name) for name in _CHOICES}
    choices = {name: own for name, own in choices.items() if own is not None and np.any(own != _CHOICES[name][1])}
    if proposal.hedge is not None and np.any(proposal.hedge.coefficients):
        choices |= {f"hedge_{name}": getattr(proposal.hedge, name) for name in _HEDGE_RANKS}
    return choices


def _choices_in(record: dict[str, Any]) -> dict[str, Any]:
    choices: dict[str, Any] = {
        name: as_numbers(name, record[name], rank) for name, (rank, _) in _CHOICES.items() if name in record
    }
    keys = {name: f"hedge_{name}" for name in _HEDGE_RANKS}
    if any(key in record for key in keys.values()):
        require_fields(record, keys.values())
        choices["hedge"] = Hedge(
            **{name: as_numbers(key, record[key], _HEDGE_RANKS[name]) for name, key in keys.items()}
        )
    return choices
