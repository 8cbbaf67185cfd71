"""The options as whole-array expressions, for NumPy and plain JAX alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.cases import Caplet, Case


class Fold(NamedTuple):
    drivers: int
    start: Any
    step: Callable[[Any, Any], Any]
    """From a state and normals of shape (drivers, paths) to the next state."""
    finish: Callable[[Any], Any]


def fold(xp: Any, case: Case, paths: int, dtype: str) -> Fold:
    if isinstance(case, Caplet):
        dt = case.maturity / case.steps

        def move_rate(state: Any, z: Any) -> Any:
            rate = xp.maximum(state[0], 0)
            move = case.kappa * dt * (case.theta - rate) + case.vol * dt**0.5 * xp.sqrt(rate) * z[0]
            return state[0] + move, state[1] + rate

        def pay_caplet(state: Any) -> Any:
            rate = xp.maximum(state[0], 0)
            return xp.exp(-dt * (state[1] + (rate - case.r0) / 2)) * case.notional * xp.maximum(rate - case.strike, 0)

        return Fold(1, (xp.full(paths, case.r0, dtype), xp.zeros(paths, dtype)), move_rate, pay_caplet)

    assets, (drift, own, common) = len(case.spots), case.increments()
    weights, levels = xp.asarray(case.spots, dtype) / assets, xp.asarray(case.log_levels(), dtype)[:, None]

    def move_assets(state: Any, z: Any) -> Any:
        logs = state[0] + (own * z + (drift + common * z.sum(axis=0)))
        return logs, state[1] if case.levels is None else state[1] & (logs > levels).all(axis=0)

    def pay_call(state: Any) -> Any:
        return state[1] * case.discount * xp.maximum(xp.einsum("a,ap->p", weights, xp.exp(state[0])) - case.strike, 0)

    return Fold(assets, (xp.zeros((assets, paths), dtype), xp.ones(paths, bool)), move_assets, pay_call)
