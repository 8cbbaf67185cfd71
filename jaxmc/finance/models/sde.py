"""A model from its drift and diffusion."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_flag, as_numbers, finite, refuse, replaced, require_rank
from jaxmc.core.elementary import exp
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.functions.fields import with_static_functions
from jaxmc.core.functions.smoothness import NOISE, PARAMETER, TIME
from jaxmc.core.numerics import safe_ratio, safe_sqrt, sum_rows, working_dtype
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market, Shock
from jaxmc.finance.models.base import Dynamics, Needs, column
from jaxmc.finance.models.correlation import Root, as_correlation, correlate, correlation_checks, correlation_root
from jaxmc.finance.models.curves import Curve, Piecewise, as_curve, curve_checks, discount_factors
from jaxmc.finance.scheme import ConditionallyGaussian, GridPlan, Scheme

Coefficient = Callable[..., ArrayLike]


class _EulerState(NamedTuple):
    change: Float[Array, "variables paths"]
    """Since time 0, which keeps small moves from rounding away."""
    area: Float[Array, " paths"] | None
    """The integral of a short rate, less the trapezoid's last half."""


class SDE(Dynamics):
    """Any diffusion dx = drift(t, x) dt + diffusion(t, x) dW, by Euler's scheme.

    The vector x holds the spots and then the factors. The drift is yours to make risk-neutral.

    Args:
        spot: today's value of what payoffs see: a number, or one per asset.
        drift: maps a time and x to a number, or to a vector like x.
        diffusion: the same, with a Brownian motion for each entry of x; or to a matrix with a column for each.
        rate: for discounting: a number, a `Piecewise` term structure, or a function like `drift` for a short rate.
        correlation: of the Brownian motions, as in `BlackScholes`.
        factors: today's value of further variables that payoffs do not see, such as a variance.
        args: a pytree of numbers, which is passed to each function as a third argument. They can change without
            recompiling, and `greeks` reports the sensitivity to each.
        continuous: your word that the functions are continuous. Without it, derivatives are refused if one compares
            or rounds a number, other than inside one of JAX's continuous functions, such as `softplus` or `interp`.

    Example:
        >>> import jax, jaxmc as mc
        >>> bachelier = mc.SDE(100.0, drift=lambda t, x, vol: 0.0, diffusion=lambda t, x, vol: vol, args=20.0)
        >>> f"{mc.price(bachelier, mc.European(100.0, 1.0), key=jax.random.key(0), steps=1).value:.3f}"
        '7.979'
    """

    spot: Float[Array, "*assets"]
    drift: UserFunction | Program
    diffusion: UserFunction | Program
    rate: Curve | UserFunction | Program
    correlation: Float[Array, "..."] | None
    factors: Float[Array, "*factors"] | None
    args: Any
    continuous: bool = eqx.field(static=True)
    _bumps: tuple[Array, Array] | None = eqx.field(init=False, repr=False)

    default_steps: ClassVar[int] = 256

    def __init__(
        self,
        spot: Numbers,
        drift: Coefficient,
        diffusion: Coefficient,
        rate: Numbers | Piecewise | Coefficient = 0.0,
        correlation: Numbers | None = None,
        *,
        factors: Numbers | None = None,
        args: Any = None,
        continuous: bool = False,
    ) -> None:
        self.spot = as_numbers("spot", spot, 0, 1)
        self.factors = None if factors is None else as_numbers("factors", factors, 0, 1)
        args = with_static_functions(args, "args")
        self.args = jax.tree.map(lambda leaf: as_numbers("args", leaf, 0, 1, 2, 3), args)
        self.drift, self.diffusion = _coefficient("drift", drift, args), _coefficient("diffusion", diffusion, args)
        self.rate = _coefficient("rate", rate, args) if callable(rate) else as_curve("rate", rate)
        self.correlation = as_correlation(correlation)
        self.continuous, self._bumps = as_flag("continuous", continuous), None

    def checks(self) -> Iterator[Check]:
        for name, value in (("spot", self.spot), ("factors", self.factors)):
            if value is not None:
                require_rank(name, value, 0, 1)
                yield finite(name, value)
        yield from (finite("args", leaf) for leaf in jax.tree.leaves(self.args))
        if not callable(self.rate):
            yield from curve_checks("rate", self.rate, finite, 0)
        if isinstance(self.diffusion, Program):
            yield from correlation_checks(self.correlation, self.drivers)

    @property
    def _variables(self) -> int:
        return self.assets + (0 if self.factors is None else self.factors.size)

    @property
    def drivers(self) -> int:
        assert isinstance(self.diffusion, Program)
        return self.diffusion.shape[1] if len(self.diffusion.shape) == 2 else self._variables

    @property
    def discontinuity(self) -> str | None:
        functions = self.drift, self.diffusion, self.rate
        if self.continuous or not any(isinstance(function, Program) and function.may_jump for function in functions):
            return None
        return "a coefficient of the SDE may jump, unless the model is built with continuous=True"

    def as_dynamics(self) -> Self:
        size, programs = self._variables, {}
        for name in ("drift", "diffusion", "rate"):
            if isinstance(function := getattr(self, name), UserFunction):
                shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self.args)]
                programs[name] = function.trace(
                    (), (size,), *shapes, arguments=(TIME, NOISE, *[PARAMETER] * len(shapes))
                )
                shape, vector = programs[name].shape, (1,) if name == "rate" else (size,)
                matrix = f" or ({size}, drivers)" if name == "diffusion" else ""
                if shape not in ((), vector) and not (matrix and len(shape) == 2 and shape[0] == size):
                    refuse(name, f"a function whose result has shape () or {vector}{matrix}", shape)
        return replaced(self, **programs)

    def scheme(self, needs: Needs) -> type[Scheme]:
        """Several spots may load on a normal with either sign, and a short rate would move the discount."""
        return _EulerWithShocks if self.assets == 1 and not callable(self.rate) else Euler

    @property
    def has_random_rates(self) -> bool:
        return callable(self.rate)

    def discount(self, times: Array) -> Array:
        known = jnp.ones_like(times) if callable(self.rate) else discount_factors(self.rate, times)
        return known if self._bumps is None else known * exp(-self._bumps[1] * times)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, _bumps=(vol, rate))


class Euler(Scheme):
    spot: Float[Array, "*assets"]
    factors: Float[Array, "*factors"] | None
    drift: Any
    diffusion: Any
    rate: Any
    """The short rate's function, if there is one."""
    arguments: list[Array]
    root: Root
    vol_bump: Float[Array, ""] | None
    assets: int = eqx.field(static=True)
    variables: int = eqx.field(static=True)

    def __init__(self, model: SDE) -> None:
        self.spot, self.factors, self.drift, self.diffusion = model.spot, model.factors, model.drift, model.diffusion
        self.rate, self.arguments = model.rate if callable(model.rate) else None, jax.tree.leaves(model.args)
        self.root, self.vol_bump = correlation_root(model.correlation, model.drivers), model._bumps and model._bumps[0]
        self.assets, self.variables = model.assets, model._variables

    @classmethod
    def plan(cls, model: SDE) -> GridPlan:
        return GridPlan(hidden_factors=model._variables - model.assets)

    def start(self, paths: int) -> _EulerState:
        change = jnp.zeros((self.variables, paths), working_dtype())
        return _EulerState(change, change[0] if self.rate is not None else None)

    def step(self, state: _EulerState, interval: Interval, noise: Array) -> _EulerState:
        drift, loadings = self._at(self.drift, interval.start, state), self._loadings(state, interval)
        noise = correlate(self.root, noise)
        shock = (loadings * noise[None]).sum(axis=1) if loadings.ndim == 3 else loadings * noise
        change = state.change + (drift * interval.dt + shock)
        if state.area is None:
            return _EulerState(change, None)
        rate = self._at(self.rate, interval.start, state)[0]
        return _EulerState(change, state.area + rate * ((interval.previous_dt + interval.dt) / 2))

    def _values(self, state: _EulerState) -> Float[Array, "variables paths"]:
        spots = column(self.spot) + state.change[: self.assets]
        return (
            spots if self.factors is None else jnp.vstack([spots, column(self.factors) + state.change[self.assets :]])
        )

    def _at(self, function: Any, time: Array, state: _EulerState) -> Float[Array, "#variables *drivers paths"]:
        return jax.vmap(lambda x: jnp.atleast_1d(function(time, x, *self.arguments)), 1, -1)(self._values(state))

    def _independent_loadings(self, state: _EulerState, interval: Interval) -> Float[Array, "variables drivers paths"]:
        loadings = self._loadings(state, interval)
        if loadings.ndim == 2:
            loadings = np.eye(self.variables, dtype=loadings.dtype)[..., None] * loadings[:, None]
        return jax.vmap(lambda row: correlate(self.root, row))(loadings)

    def market(self, state: _EulerState, interval: Interval) -> Market:
        discount, values = interval.discounts[1], self._values(state)
        if state.area is not None:
            discount *= exp(-(state.area + self._at(self.rate, interval.end, state)[0] * (interval.dt / 2)))
        return Market(values[: self.assets], discount, factors=None if self.factors is None else values[self.assets :])

    def bridge(self, before: _EulerState, after: _EulerState, interval: Interval, noise: Array) -> Bridge:
        loadings = self._independent_loadings(before, interval)[: self.assets]
        return Bridge.of_loadings(self.market(before, interval.previous), loadings)

    def _loadings(self, state: _EulerState, interval: Interval) -> Float[Array, "#variables *drivers paths"]:
        scale = interval.sqrt_dt if self.vol_bump is None else interval.sqrt_dt * (1 + self.vol_bump)
        return self._at(self.diffusion, interval.start, state) * scale


class _EulerWithShocks(Euler, ConditionallyGaussian):
    shock_spans_period: ClassVar[bool] = False

    def shock(self, before: _EulerState, after: _EulerState, interval: Interval, noise: Array) -> Any:
        """The part of the spot's noise that no factor shares. A factor that moved with it could leave its domain."""
        own, *shared = self._independent_loadings(before, interval)
        while shared:  # Gram-Schmidt.
            unit = _length_and_direction(shared.pop())[1]
            own, *shared = (row - sum_rows(row * unit)[None] * unit for row in (own, *shared))
        deviation, direction = _length_and_direction(own)
        normal = sum_rows(direction * noise)
        return Shock(normal, deviation[None]), lambda other: after._replace(
            change=after.change.at[0].add(deviation * (other - normal))
        )

    def has_wide_shocks(self, model: SDE, intervals: Interval) -> Any:
        """A user's diffusion may vanish anywhere."""
        return np.False_


def _coefficient(name: str, function: Any, args: Any) -> UserFunction:
    if isinstance(function, UserFunction):  # As `dataclasses.replace` passes it.
        function = function.given
        function = function.args[0] if getattr(function, "func", None) is _with_args else function
    if args is None or not callable(function):
        return UserFunction(name, function)
    return UserFunction(name, Partial(_with_args, function, jax.tree.structure(args)))


def _with_args(function: Coefficient, structure: Any, time: Array, x: Array, *leaves: Array) -> ArrayLike:
    return function(time, x, jax.tree.unflatten(structure, leaves))


def _length_and_direction(loadings: Float[Array, "drivers paths"]) -> tuple[Array, Array]:
    length = safe_sqrt(sum_rows(loadings**2))
    return length, safe_ratio(loadings, length[None])
