"""`cash_flows`: what a contract is expected to pay on each date, and its chance of ending there."""

from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmc.api.driver import DEFAULT_METHOD
from jaxmc.api.early_exercise import under_rules
from jaxmc.api.price import price, priced, problem_of
from jaxmc.api.settings import Settings
from jaxmc.core.checks import enforce, refuse, replaced, unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.core.guard import refuse_derivatives
from jaxmc.core.integrand import MAX_OUTPUTS
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.results.estimate import Estimate
from jaxmc.core.tracing import is_traced, to_device, without_gradient
from jaxmc.exercise.contracts import American, has_rights
from jaxmc.exercise.stopping import Stopped
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.base import CashFlows, Payoff
from jaxmc.finance.payoffs.ledger import SAME_DAY, Itemised, Ledger, times_of_instalments
from jaxmc.finance.payoffs.traits import REPORTED_PERIODS
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.sampling.base import Method

_UNDER_A_RULE = "The cash flows under a learned rule have no derivatives, since the rule would change. Use `greeks`."


class CashFlowProfile(eqx.Module):
    """Each estimate has an entry for each of the `times`, as a strip's has.

    Attributes:
        times: those at which the contract may pay or end, in order.
        amounts: the mean of what is paid then, before discounting.
        present_values: the same after discounting. They add up to the price.
        ends: the chance that the contract ends then. They add up to 1.

    Example:
        >>> import jax, jaxmc as mc
        >>> note = mc.Autocallable(maturity=3.0, dates=3, coupon=0.08)
        >>> profile = mc.cash_flows(mc.BlackScholes(100.0, 0.2, 0.03), note, key=jax.random.key(0), samples=2**16)
        >>> f"It lives for {profile.times @ profile.ends.value:.1f} years"
        'It lives for 1.8 years'
    """

    times: Float[Array, " dates"]
    amounts: Estimate
    present_values: Estimate
    ends: Estimate


def cash_flows(
    model: Model,
    payoff: Payoff,
    *,
    key: Array,
    samples: int | None = None,
    method: Method = DEFAULT_METHOD,
    steps: int | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> CashFlowProfile:
    """Estimate a contract's cash flows by date, and its chance of ending on each, under the pricing measure.

    The arguments are those of `price`. A contract with rights follows the rule that `price` learns from the same key,
    and the errors allow for that rule's own. One that may end at any time is reported on twelve equal periods.

    Raises:
        ValueError: as `price` does; and for a strip, a list, or dates that are traced.

    Example:
        >>> import jax, jaxmc as mc
        >>> note = mc.Autocallable(maturity=3.0, dates=3, coupon=0.08)
        >>> profile = mc.cash_flows(mc.BlackScholes(100.0, 0.2, 0.03), note, key=jax.random.key(0), samples=2**16)
        >>> [f"{chance:.2f}" for chance in profile.ends.value]
        ['0.52', '0.13', '0.35']
    """
    problem = problem_of(model, payoff, steps)
    if problem.outputs:
        raise ArgumentError("payoff", "must be one contract in `cash_flows`", f"got {problem.outputs[0]:,}")
    enforce(problem.checks())
    bound, options = problem.payoff, {"key": key, "samples": samples, "method": method, "mesh": mesh, "throw": throw}
    perturbed = None
    if has_rights(payoff):
        settings = Settings(samples, None, None, mesh, False, throw, None)
        bound, perturbed = priced(model, payoff, steps, method, key, settings, under_rules)
    script = bound.payoff if isinstance(bound, Stopped) else bound
    paying, ending = script.transfer_times() if isinstance(script, ScriptFlows) else times_of_instalments(bound)
    if isinstance(payoff, American):
        paying = ending = [REPORTED_PERIODS.values(payoff.payoff.maturity)]
    if is_traced(given := without_gradient((paying, ending))):
        raise ArgumentError("payoff", "must have dates that are not traced in `cash_flows`, since they set its shape")
    paying, ending = (np.concatenate([[], *map(np.ravel, times)]) for times in given)
    times = np.unique(np.maximum(np.concatenate([paying, ending] if len(paying) else [[0.0]]), 0))
    times = times[np.diff(times, prepend=-np.inf) > SAME_DAY * times[-1]]
    if len(times) > MAX_OUTPUTS:
        refuse("payoff", f"a contract that pays or ends on at most {MAX_OUTPUTS:,} dates", len(times))

    def estimate(weights: Any, possible: np.ndarray) -> Estimate:
        are_possible = np.isin(np.arange(len(times)), np.searchsorted(times, possible - SAME_DAY * times[-1]))

        def under(contract: CashFlows) -> Estimate:
            itemised = _itemised(contract, Ledger(times, weights), are_possible)  # pyright: ignore[reportArgumentType]
            return price(model, itemised, steps=steps, **options)

        result = under(bound)
        if perturbed is None:
            return result
        # The rule's error moves the price only at second order, but moves the dates of the payments at first order.
        # The perturbation may cancel on some dates, so no date's relative error is taken to be below the mean one.
        changes, sizes = jnp.abs(under(perturbed).value - result.value), jnp.abs(result.value)
        stderr = jnp.hypot(result.stderr, jnp.maximum(changes, sizes * safe_ratio(changes.sum(), sizes.sum())))
        return refuse_derivatives(replaced(result, stderr=stderr), (model, payoff), _UNDER_A_RULE)

    return CashFlowProfile(to_device(times), *map(estimate, np.eye(3), (paying, paying, np.append(ending, times[-1]))))  # pyright: ignore[reportArgumentType]


def _itemised(payoff: CashFlows, ledger: Ledger, are_possible: np.ndarray) -> Itemised:
    script = payoff.payoff if isinstance(payoff, Stopped) else payoff
    if keeps_own := isinstance(script, ScriptFlows):
        script = replaced(script, ledger=ledger)
        payoff = replaced(payoff, payoff=script) if isinstance(payoff, Stopped) else script
    return unchecked(
        Itemised,
        payoff=payoff,
        ledger=ledger,
        date=None,
        are_possible=cast(Array, are_possible.astype(float)),
        keeps_own=keeps_own,
    )
