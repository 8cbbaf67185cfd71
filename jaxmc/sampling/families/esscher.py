"""The exponential change of measure."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.nn import logsumexp
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, finite, refuse
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp, log
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.numerics import matmul, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import to_host
from jaxmc.engine.mesh import map_paths, sharded_stage
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Draws
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.approximation.gains import family_gain
from jaxmc.sampling.approximation.objective import Probe
from jaxmc.sampling.families.base import MOST_PARAMETERS, AnyFamily, Beginning, BoundFamily, keys, probe_of
from jaxmc.sampling.families.laws import Law, as_law

# The search tries tilts at these distances √(2 × relative entropy), which for a normal law are standard deviations.
_DISTANCES = np.linspace(0.5, 12.5, 16)
_DRAWS_PER_TILT = 64
_MOST_AXES = 16
_LONGEST_STEP = 1.0
_HALVINGS = 24


class Esscher(AnyFamily):
    """The family that samples X from its law tilted by exp(θ·x − ψ(θ)), for `adaptive_expectation`.

        H(θ) = f(X) exp(−θ·X + ψ(θ)),    U(θ) = (∇ψ(θ) − X) H(θ)²

    Section 4.3 of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures". `f` is never
    differentiated, so it may jump.

    Args:
        f: maps X to a scalar. X is a scalar, or a vector if a parameter of `law` is one.
        law: `Normal`, `Exponential`, `Gamma`, `Poisson` or `CompoundPoisson`.
        start: the first θ. By default a small pilot looks for one, along each axis and along the diagonal, out to
            events as rare as 10⁻³⁰.

    Example:
        >>> import jax, jaxmc as mc
        >>> defaults = mc.Esscher(lambda count: count > 20, mc.Poisson(3.0))
        >>> f"{mc.adaptive_expectation(defaults, key=jax.random.key(0), samples=10**5).value:.1e}"
        '1.2e-11'
    """

    f: UserFunction
    law: Law
    start: Float[Array, "*k"] | None

    def __init__(self, f: Callable[[Array], ArrayLike], law: Any, start: Numbers | None = None) -> None:
        self.f, self.law = UserFunction("f", f), as_law("law", law)
        self.start = None if start is None else as_numbers("start", start, 0, 1)

    def checks(self) -> Iterator[Check]:
        yield from self.law.checks()
        if math.prod(self.law.shape) > MOST_PARAMETERS:
            refuse("law", f"of at most {MOST_PARAMETERS:,} coordinates", self.law.shape)
        if self.start is not None:
            if np.shape(self.start) not in ((), self.law.shape):
                refuse("start", f"a number, or of the law's shape {self.law.shape}", np.shape(self.start))
            yield finite("start", self.start)
            law, start = jax.tree.map(lambda x: jnp.asarray(x, working_dtype()), (self.law, self.start))
            yield Check(
                "start", "a tilt under which the law has a finite mass", start, jnp.isfinite(law.cumulant(start))
            )

    def bind(self) -> BoundFamily:
        f = self.f.trace_scalar(self.law.shape)
        return _Tilted(f=f, law=self.law, start=self.start, may_jump=f.may_jump)


class _TiltedSample(NamedTuple):
    points: Float[Array, "k n"]
    log_payoffs: Float[Array, " n"]
    log_shares: Float[Array, " n"]


class _Tilted(BoundFamily):
    f: Program
    law: Law
    start: Any

    @property
    def parameters(self) -> int:
        return math.prod(self.law.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.parameters

    def cumulant(self, theta: Array) -> Array:
        return self.law.cumulant(theta).sum()

    def variances(self, theta: Array) -> Float[Array, " k"]:
        return jax.jvp(jax.grad(self.cumulant), (theta,), (jnp.ones_like(theta),))[1]

    def log_weights(self, theta: Array, points: Array) -> Array:
        return self.cumulant(theta) - matmul(theta, points)

    def simulate(self, theta: Array, keys: Array) -> tuple[Float[Array, "k n"], Float[Array, " n"]]:
        points = jax.vmap(lambda key: self.law.tilted_sum(key, theta, jnp.ones_like(theta)), out_axes=1)(keys)
        return points, jax.vmap(self.f, -1)(points.reshape(*self.law.shape, -1))

    def draws(self, theta: Array, stream: Stream, first: Count, size: int) -> Draws:
        points, payoff = self.simulate(theta, keys(stream, first, size))
        return Draws.weighted(payoff, self.log_weights(theta, points))

    def observe(self, theta: Array, stream: Stream, first: Count, size: int) -> tuple[Array, Array]:
        return self.simulate(theta, keys(stream, first, size))

    def probe(self, theta: Array, observed: tuple[Array, Array]) -> Probe:
        points, payoff = observed
        log_weights = self.log_weights(theta, points)
        log_squares = 2 * (log(jnp.abs(payoff)) + log_weights)
        log_unit = jnp.maximum(log_squares.max(), np.finfo(theta.dtype).min)
        squares = exp(log_squares - log_unit)
        gradients = (jax.grad(self.cumulant)(theta)[:, None] - points) * squares[None]
        probe = probe_of(gradients, squares, log_unit, Draws.weighted(payoff, log_weights))
        return probe._replace(extra=self.variances(theta))

    def log_weight_size(self, theta: Array) -> Array:
        return to_host(_cumulant_size(self.law, theta))

    def admits(self, theta: Array) -> Array:
        return jnp.isfinite(self.cumulant(theta))

    def own_gain(self, batch: int) -> optax.GradientTransformation:
        shortened = optax.stateless(lambda step, theta: self.toward(theta, step, _LONGEST_STEP, 0))  # pyright: ignore
        return optax.chain(family_gain(), shortened)

    def toward(self, theta: Array, step: Array, distance: Any, doublings: int) -> Array:
        """The longest multiple of `step`, up to 2^doublings, that leads to a law within `distance` of θ's."""

        def bisect(exponent: Array, stride: Array) -> tuple[Array, None]:
            move = step * 2 ** (exponent + stride)
            cumulant, mean = jax.value_and_grad(self.cumulant)(theta + move)
            entropy = matmul(move, mean) - cumulant + self.cumulant(theta)
            return jnp.where(jnp.isfinite(entropy) & (2 * entropy <= distance**2), exponent + stride, exponent), None

        strides = jnp.asarray((_HALVINGS + doublings) * 0.5 ** np.arange(1, 15), step.dtype)
        return step * 2 ** lax.scan(bisect, jnp.asarray(-_HALVINGS, step.dtype), strides)[0]

    def begin(self, stream: Stream, mesh: Mesh | None) -> Beginning:
        if self.start is not None:
            return Beginning(np.ones(self.parameters, working_dtype()) * self.start)
        theta, pilot = to_host(_search(self, stream, mesh))
        return Beginning(theta, len(pilot.log_shares), pilot)

    def evidence(self, pilot: _TiltedSample | None, theta: Array) -> PilotEvidence | None:
        return None if pilot is None else to_host(_evidence(self, pilot, theta))


@stage
def _cumulant_size(law: Law, theta: Array) -> Array:
    return jnp.abs(law.cumulant(theta)).sum()


@stage
def _evidence(family: _Tilted, pilot: _TiltedSample, theta: Array) -> PilotEvidence:
    return PilotEvidence(pilot.log_payoffs + family.log_weights(theta, pilot.points), exp(pilot.log_shares))


@sharded_stage
def _search(family: _Tilted, stream: Stream, mesh: Mesh | None) -> tuple[Array, _TiltedSample]:
    """Sample at a ladder of tilts, and choose the one whose second moment is least on all the draws together."""
    size, dtype = family.parameters, working_dtype()
    origin = jnp.zeros(size, dtype)
    rays = np.concatenate([np.ones((1, size)), np.eye(size)[: size if 1 < size <= _MOST_AXES else 0]])
    rays = jnp.asarray(np.concatenate([rays, -rays]), dtype) / jnp.sqrt(family.variances(origin))[None]

    def along(ray: Array) -> Array:
        return jax.vmap(lambda distance: family.toward(origin, ray, distance, _HALVINGS))(_DISTANCES.astype(dtype))

    tilts = jnp.concatenate([origin[None], jax.vmap(along)(rays).reshape(-1, size)])

    def at_every_tilt(first: Array, count: int) -> tuple[Array, Array]:
        starts = first + _DRAWS_PER_TILT * np.arange(len(tilts), dtype=np.uint32)
        return jax.vmap(lambda tilt, i: family.observe(tilt, stream, Count.of_word(i), count), 0, (1, 0))(tilts, starts)

    points, payoff = map_paths(at_every_tilt, _DRAWS_PER_TILT, _DRAWS_PER_TILT, mesh)
    points, log_payoffs = points.reshape(size, -1), log(jnp.abs(payoff.ravel()))
    # The far tilts go where no run would, so an overflow there is not an error.
    log_payoffs = jnp.where(log_payoffs < np.inf, log_payoffs, -np.inf)
    log_weights = jax.vmap(family.log_weights, (0, None))(tilts, points)
    log_shares = log_payoffs - logsumexp(-log_weights, axis=0) - math.log(_DRAWS_PER_TILT)
    second_moments = logsumexp((log_shares + log_payoffs)[None] + log_weights, axis=1)
    return tilts[jnp.argmin(second_moments)], _TiltedSample(points, log_payoffs, log_shares)
