"""Saving a learned proposal as versioned JSON, and loading it."""

import contextlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc.core.checks import as_choice, as_count, as_numbers, refuse
from jaxmc.core.tracing import is_traced
from jaxmc.sampling.base import Proposal
from jaxmc.sampling.families.base import AtParameter
from jaxmc.sampling.proposals.auto import AutoProposal
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.shift import Shift
from jaxmc.sampling.proposals.shift_mixture import ShiftMixture
from jaxmc.sampling.proposals.sobol import Sobol

_FORMAT, _VERSION = "jaxmc proposal", 1
# Each kind's class, and its fields with the ranks that their arrays may have. A plain value has none.
_KINDS: dict[str, tuple[Any, dict[str, tuple[int, ...]]]] = {
    "crude": (Crude, {"antithetic": ()}),
    "sobol": (Sobol, {}),
    "shift": (Shift, {"shift": (0, 1, 2)}),
    "mixture": (ShiftMixture, {"shifts": (2,), "weights": (1,)}),
    "auto": (AutoProposal, {"centres": (2,), "weights": (1,), "mirrors": (2,), "sobol": (0,), "drivers": ()}),
    "family": (AtParameter, {"parameter": (1,)}),
}


def save_proposal(path: str | os.PathLike[str], proposal: Proposal) -> None:
    """Write a result's `proposal` to a file, which replaces any earlier one only once it is whole."""
    kind = next((kind for kind, (cls, _) in _KINDS.items() if type(proposal) is cls), None)
    if kind is None or is_traced(proposal):
        refuse("proposal", "the `proposal` of a result, outside jit", proposal)
    record = {"format": _FORMAT, "version": _VERSION, "kind": kind}
    record |= {name: np.asarray(jax.device_get(getattr(proposal, name))).tolist() for name in _KINDS[kind][1]}
    _from_record(record)  # Never write what could not be loaded, such as a batch or a failed run's NaN.

    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            json.dump(record, file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def load_proposal(path: str | os.PathLike[str]) -> Proposal:
    """Read what `save_proposal` wrote, to pass as `method=`. The file holds only numbers, and nothing in it is run."""
    try:
        return _from_record(json.loads(Path(path).read_bytes()))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{os.fspath(path)} is not a usable proposal: {error}") from None


def _from_record(record: Any) -> Proposal:
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f'it does not say "format": "{_FORMAT}"')
    if (version := as_count("version", record.get("version"), 1, 1 << 30)) > _VERSION:
        raise ValueError(f"it has version {version}, and this jaxmc reads up to {_VERSION}. Upgrade jaxmc")
    cls, ranks = _KINDS[as_choice("kind", record.get("kind"), *_KINDS)]
    if missing := [name for name in ranks if name not in record]:
        raise ValueError(f"it lacks `{missing[0]}`")
    return cls(
        **{name: as_numbers(name, record[name], *rank) if rank else record[name] for name, rank in ranks.items()}
    )
