"""What `throw` means, for every entry point: a fault raises, at once or at run time, or else leaves a status."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int32, UInt32

from jaxmc.core import guard
from jaxmc.core.checks import Check, enforce
from jaxmc.core.results.status import Status, warn_of
from jaxmc.core.tracing import is_traced

T = TypeVar("T")


def admit(checks: Iterable[Check], words: UInt32[Array, " words"], throw: bool) -> tuple[Array, Any]:
    """Apply the checks on a call's inputs. Returns the words of its key, and whether all checks hold.

    With `throw`, a concrete check that fails raises now. The words are made to depend on the traced ones, which
    therefore raise before anything is drawn.
    """
    unsettled = enforce(checks) if throw else [c for c in checks if is_traced(c.holds) or not np.all(c.holds)]
    if not any(is_traced(check.holds) for check in unsettled):
        return words, np.bool_(not unsettled)
    return words ^ guard.raise_unless(unsettled) if throw else words, guard.all_hold(unsettled)


def report(figures: T, status: Int32[Array, ""], checks: Iterable[Check], throw: bool) -> T:
    """With `throw`, apply the checks on what a run found. Then warn if its status is known and is not ok."""
    if throw and (pending := enforce(checks)):
        zero = guard.raise_unless(pending)
        # Whichever figure the caller goes on to use, the test must run first.
        figures = jax.tree.map(lambda figure: figure + zero.astype(figure.dtype), figures)
    if not is_traced(status):
        codes = np.ravel(status)
        for code in np.unique(codes[codes != Status.OK]):
            warn_of(Status(int(code)), _entries(np.flatnonzero(codes == code), len(codes)) if np.ndim(status) else "")
    return figures


def _entries(places: np.ndarray, count: int) -> str:
    return f" in {len(places):,} of {count:,} entries, the first being number {places[0]:,}"
