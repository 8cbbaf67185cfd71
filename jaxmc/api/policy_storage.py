"""Saving an exercise policy as versioned JSON, and loading it."""

import functools
import os
from typing import Any

import jax
import numpy as np

from jaxmc.api.records import heading, read_record, require_fields, write_record
from jaxmc.core.checks import as_choice, as_numbers, enforce, finite, refuse, require_instance
from jaxmc.core.tracing import is_traced
from jaxmc.exercise.policy import Policy, Rule
from jaxmc.exercise.regression import Regression

_VERSION = 1
# The rank of each array in the file. The first axis runs over the time grids, and any second over the dates.
_RANKS = {"times": 2, "boundary": 2, "blur": 2, "overshoot": 1, "early_chance": 1, "is_rare": 1}
_FIT_RANKS = range(2, 10)


def save_policy(path: str | os.PathLike[str], policy: Policy) -> None:
    """Write a result's `policy` to a file, which replaces any earlier one only once it is whole.

    The file holds what was learned, a network's weights too, but none of your functions.

    Args:
        path: of a JSON file.
        policy: a result's.

    Example:
        >>> import tempfile, jax, jaxmc as mc
        >>> put, model = mc.Bermudan(mc.European(40.0, 1.0, "put"), dates=50), mc.BlackScholes(36.0, 0.2, 0.06)
        >>> policy = mc.price(model, put, key=jax.random.key(0)).policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mc.save_policy(f"{folder}/put.json", policy)
        ...     len(mc.load_policy(f"{folder}/put.json").times)
        50
    """
    if not isinstance(policy, Policy) or is_traced(policy):
        refuse("policy", "the `policy` of a result, outside jit", policy)
    arrays = {name: np.asarray(getattr(policy._rules, name)) for name in _RANKS}
    arrays["boundary"] = np.where(np.isnan(arrays["boundary"]), np.array(None), arrays["boundary"])  # JSON has no NaN.
    record = heading("policy", _VERSION) | {"kind": policy._regression.kind}
    record |= {name: array.tolist() for name, array in arrays.items()}
    record["fits"] = {name: np.asarray(array).tolist() for name, array in policy._rules.fits.items()}
    _from_record(policy._regression, record)  # Never write what could not be loaded, such as a batch.
    write_record(path, record)


def load_policy(path: str | os.PathLike[str], regression: Regression | None = None) -> Policy:
    """Read what `save_policy` wrote, to pass as a contract's `policy`. Nothing in the file is run.

    Args:
        path: of the file.
        regression: if the policy was learned with your own features or network, a `Regression` with the same ones.
            The network's weights come from the file.

    Example:
        >>> import tempfile, jax, jaxmc as mc
        >>> put, model = mc.Bermudan(mc.European(40.0, 1.0, "put"), dates=50), mc.BlackScholes(36.0, 0.2, 0.06)
        >>> policy = mc.price(model, put, key=jax.random.key(0)).policy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mc.save_policy(f"{folder}/put.json", policy)
        ...     len(mc.load_policy(f"{folder}/put.json").times)
        50
    """
    regression = Regression() if regression is None else regression
    require_instance("regression", regression, Regression, "None or a jaxmc.Regression")
    return read_record(path, "policy", _VERSION, functools.partial(_from_record, regression))


def _from_record(regression: Regression, record: dict[str, Any]) -> Policy:
    if (kind := as_choice("kind", record.get("kind"), "radial", "features", "network")) != regression.kind:
        remedy = "Pass no `regression`" if kind == "radial" else f"Pass a `regression` with the same {kind}"
        raise ValueError(
            f"it was learned with {'no function of yours' if kind == 'radial' else 'your own ' + kind}. {remedy}"
        )
    require_fields(record, [*_RANKS, "fits"])
    if not isinstance(record["fits"], dict) or (kind == "radial" and "widths" not in record["fits"]):
        refuse("fits", "a table of the rule's arrays by name", record["fits"])

    boundary = jax.tree.map(lambda x: np.nan if x is None else x, record["boundary"], is_leaf=lambda x: x is None)
    arrays = {name: as_numbers(name, (record | {"boundary": boundary})[name], rank) for name, rank in _RANKS.items()}
    fits = {name: as_numbers(name, rows, *_FIT_RANKS) for name, rows in record["fits"].items()}
    for name, array in (*arrays.items(), *fits.items()):
        if array.shape[:2] != arrays["times"].shape[: array.ndim]:
            refuse(name, f"an array whose shape starts as that of `times`, {arrays['times'].shape}", array.shape)
        enforce([] if name == "boundary" else [finite(name, array)])
    return Policy(Rule(fits=fits, **arrays), regression)
