"""`price`: a model and a payoff, joined into one fold over Gaussian noise."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmc.checks import Check, as_count, enforce, inspectable, refuse, require_instance
from jaxmc.driver import DEFAULT_METHOD, build, estimate, in_working_precision
from jaxmc.estimate import Estimate
from jaxmc.grid import Dates, count_steps, merge_dates
from jaxmc.integrand import MAX_DIM, Integrand, Problem
from jaxmc.methods.base import Method
from jaxmc.models.base import Interval, Model
from jaxmc.numerics import sum_rows, take_rows
from jaxmc.payoffs.base import Payoff
from jaxmc.settings import Settings


def price(
    model: Model,
    payoff: Payoff,
    *,
    key: Array,
    samples: int | None = None,
    method: Method = DEFAULT_METHOD,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    steps: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate the value at time 0 of `payoff` under `model`.

    Args:
        model: the dynamics, such as `BlackScholes`.
        payoff: the contract, such as `European`.
        key: a JAX key. The same key gives the same paths.
        samples: the number of paths, or with a tolerance the cap on it. With no tolerance, the default answers
            in about a second.
        method: how to sample. The default learns a proposal from a small pilot.
        rtol: sample until the 95% half-width is at most this share of the value.
        atol: sample until the 95% half-width is at most this. With both, meeting either is enough.
        steps: equal time steps to maturity, into which the payoff's dates are merged. A model with exact
            transitions ignores it.
        mesh: devices to spread the paths over.
        progress: show a progress bar. It has no effect under `jit` or `vmap`.
        throw: if false, a bad traced input or a non-finite payoff gives NaN and a status instead of raising.
        chunk_size: paths to simulate at a time, a power of two. It changes speed and memory, not the result.

    Raises:
        ValueError: for bad input or a non-finite payoff. Under `jit`, JAX wraps it in a `JaxRuntimeError`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(spot=[50.0] * 40, vol=0.2, rate=0.05, correlation=0.2)
        >>> payoff = mc.European(strike=50.0, maturity=1.0, on=mc.Basket())
        >>> result = mc.price(model, payoff, key=jax.random.key(0), rtol=1e-3)
        >>> f"{result.value:.1f} {result.status}"
        '3.3 ok'
    """
    problem = _Pricing(model, payoff, steps)
    return estimate(problem, method, key, Settings(samples, rtol, atol, mesh, progress, throw, chunk_size))


class PayoffFunction(eqx.Module):
    """A discounted payoff as a function of its `dim` normals."""

    integrand: Integrand

    @property
    def dim(self) -> int:
        return self.integrand.dim

    def __call__(self, normals: Float[Array, " dim"]) -> Float[Array, ""]:
        if np.shape(normals) != (self.dim,):
            refuse("normals", f"of shape ({self.dim},)", np.shape(normals))
        return self.integrand(jnp.asarray(normals)[:, None])[0]


def as_function(model: Model, payoff: Payoff, *, steps: int | None = None) -> PayoffFunction:
    """The f for which the price is E f(G), to pass to `variance_gradient`, `check_gradients` or a `Family`.

    Its `dim` is the length of G, which holds the normals of the first time step, then those of the second, and so on.

    Example:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> f = mc.as_function(mc.BlackScholes(100.0, 0.2), mc.Asian(90.0, 1.0, 4))
        >>> f.dim, round(float(f(jnp.zeros(4))), 1)
        (4, 8.8)
    """
    problem = _Pricing(model, payoff, steps)
    enforce(problem.checks())
    return PayoffFunction(build(in_working_precision(problem)))


class _Pricing(Problem):
    model: Model
    payoff: Payoff
    steps: Dates | None
    steps_chosen: bool = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, model: Model, payoff: Payoff, steps: int | None) -> None:
        require_instance("model", model, Model, "a model such as jaxmc.BlackScholes(...)")
        require_instance("payoff", payoff, Payoff, "a payoff such as jaxmc.European(...)")
        steps = None if steps is None else as_count("steps", steps, 1, MAX_DIM)
        self.model, self.payoff = model.bind(), payoff.bind(model)
        self.steps = Dates("steps", steps or model.default_steps) if model.default_steps else None
        self.steps_chosen = steps is not None
        self.shape = count_steps(self._schedules), model.drivers
        if self.shape[0] * self.shape[1] > MAX_DIM:
            raise ValueError(
                f"`steps` and the payoff's dates, times the model's drivers, must come to at most {MAX_DIM:,} "
                f"normals a path; got {self.shape[0]:,} × {self.shape[1]:,}"
            )

    def checks(self) -> Iterator[Check]:
        yield from self.model.checks()
        yield from self.payoff.checks()
        if self.steps is not None and self.model.reversion is not None:
            # Euler's scheme diverges from 2 up. Unasked, we stop well short of that, where the bias gets large.
            most = 2 if self.steps_chosen else 0.25
            _, reversion, maturity = inspectable(self.model.reversion, self.payoff.maturity)
            needed = reversion * maturity / most
            allowed = f"enough to keep mean reversion × dt under {most}"
            yield Check("steps", allowed, needed, needed <= len(self.steps), f"it is {len(self.steps)} and needs")

    @property
    def _schedules(self) -> list[Dates]:
        return self.payoff.schedules() + ([] if self.steps is None else [self.steps])

    @property
    def obstacle_to_derivatives(self) -> str | None:
        cause = self.payoff.obstacle_to_derivatives or self.model.obstacle_to_derivatives
        return cause and (
            f"{cause}, and a derivative taken path by path misses jumps. Take a central difference of prices "
            "instead, with the same key on both sides."
        )

    def integrand(self) -> Integrand:
        grid = merge_dates(self._schedules, self.payoff.maturity)
        return _Paths(
            model=self.model,
            constants=self.model.constants(),
            payoff=self.payoff,
            calendar=self.payoff.calendar(grid),
            intervals=Interval.between(grid.times),
            cancelled=self.payoff.cancelled(self.model.market(self.model.start(1), Interval.empty())),
            may_jump=self.payoff.may_jump,
            certain=self.model.certain | (self.payoff.maturity == 0),
            drivers=self.shape[1],
        )


class _Paths(Integrand):
    """The state is the model's state and the payoff's memory. A row is an interval and the day that ends it."""

    model: Model
    constants: Any
    payoff: Payoff
    calendar: Any
    intervals: Interval
    cancelled: Float[Array, ""]
    may_jump: bool = eqx.field(static=True)
    certain: Bool[Array, ""]
    drivers: int = eqx.field(static=True)

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.intervals.dt

    @property
    def schedule(self) -> tuple[Interval, Any]:
        return self.intervals, take_rows(self.calendar, slice(1, None))

    def start(self, paths: int) -> tuple[Any, Any]:
        state = self.model.start(paths)
        market = self.model.market(state, Interval.empty())
        return state, self.payoff.observe(self.payoff.start(market), market, take_rows(self.calendar, 0))

    def step(self, state: tuple[Any, Any], row: Any, noise: Float[Array, "drivers paths"]) -> tuple[Any, Any]:
        (model_state, memory), (interval, day) = state, row
        model_state = self.model.step(self.constants, model_state, interval, noise)
        return model_state, self.payoff.observe(memory, self.model.market(model_state, interval), day)

    def finish(self, state: tuple[Any, Any]) -> Float[Array, " paths"]:
        model_state, memory = state
        # The grid's last time may be a listed date that coincides with the maturity but does not move with it.
        market = self.model.market(model_state, take_rows(self.intervals, -1)._replace(end=self.payoff.maturity))
        # A digital or a barrier would turn a broken path into an innocent 0.
        broken = jnp.isnan(sum_rows(market.spots))
        return jnp.where(broken, jnp.nan, self.payoff.settle(memory, market, self.calendar))
