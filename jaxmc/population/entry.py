"""`pmc`: population Monte Carlo for any log density."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core.checks import (
    Check,
    Numbers,
    as_choice,
    as_count,
    as_flag,
    as_numbers,
    bounded,
    inspectable,
    non_negative,
    positive,
    refuse,
    require_instance,
)
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import MAX_DIM
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.random import key_words
from jaxmc.population.distributions import StudentT
from jaxmc.population.foreign import as_distribution
from jaxmc.population.kernels import AbstractKernel, Independent
from jaxmc.population.loop import Plan, Task
from jaxmc.population.pipeline import populate
from jaxmc.population.resampling import SCHEMES
from jaxmc.population.result import Population
from jaxmc.population.space import Space
from jaxmc.population.tempering import COVER_DF, CoverMove, least_samples
from jaxmc.population.tracing import trace, trace_density
from jaxmc.population.updates import UPDATES
from jaxmc.population.weighting import WEIGHTINGS

# Beyond this, float32 cannot tell the strata of the resampling schemes apart.
_MOST_PARTICLES = 1 << 24
_MOST_ITERATIONS = 1 << 20
_A_KERNEL = "a kernel: jaxmc.Independent(distribution), jaxmc.RandomWalk(scale) or jaxmc.Kernel(sample, log_density)"


def pmc(
    log_target: Callable[[Any], ArrayLike],
    kernels: Sequence[AbstractKernel],
    h: Callable[[Any], Any] | None = None,
    *,
    key: Array,
    initial: Any = None,
    particles: int,
    iterations: int,
    tempering: bool = False,
    weights: Numbers | None = None,
    update: str = "kl",
    weighting: str = "mixture",
    normalised: bool = False,
    resampling: str = "multinomial",
    floor: ArrayLike = 0.0,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Population:
    """Estimate the mean of `h` under a target π, by importance sampling from a mixture that learns its weights.

    This is the D-kernel algorithm of Douc, Guillin, Marin and Robert, "Minimum variance importance sampling via
    Population Monte Carlo". Each iteration resamples an origin x̃ for every particle, draws x from Σ α_d q_d(x̃, ·),
    weighs it by ω = π(x) / Σ α_d q_d(x̃, x), and gives each kernel the share of the weight that it earned.

    A target far narrower than `initial`, as a posterior is than its prior, needs `tempering=True`. Each iteration then
    aims at π_β ∝ r^(1-β) π^β, where r is a Gaussian fitted to `initial`, and raises β towards 1 as far as the effective
    sample size allows, as in Jasra, Stephens, Doucet and Tsagaris, "Inference for Lévy-driven stochastic volatility
    models via adaptive sequential Monte Carlo". Only the iterations after β has reached 1 enter the estimates.

    Args:
        log_target: log π of one particle, up to a constant; -inf outside the support.
        kernels: a list of `Independent`, `RandomWalk` and `Kernel`, in any mix. Under tempering it may be empty.
        h: maps a particle to a number, an array or a pytree. By default it is the particle.
        initial: the distribution of the first origins, whose draws set the shape of a particle. It may be left out
            if every kernel is `Independent`.
        particles: their number in each iteration.
        iterations: their number, not counting the draw from `initial`. One is plain importance sampling.
        tempering: reach the target by degrees, with a Student-t kernel added that follows the particles. Up to some
            20 parameters, 10,000 particles and 40 iterations suit. `history.temperature` shows β.
        weights: the starting α, scaled to sum to 1. By default they are equal.
        update: what α minimises. "kl" is the Kullback-Leibler divergence from the target, "variance" is the
            variance of the estimate, and "h-entropy" is the divergence from the proposal of least variance.
        weighting: the density in ω. "mixture" is as above. "marginal" also averages over all possible origins, in
            time particles². "kernel" takes the one kernel that drew x, and cannot learn α under "kl".
        normalised: your word that π integrates to 1. The estimate is then the mean of ωh, and not Σωh / Σω.
        resampling: "multinomial", "systematic", "stratified" or "residual".
        floor: the least weight that an update leaves to a kernel, at most an equal share.
        mesh: devices to spread the particles over.
        throw: if false, a bad value gives a status rather than an error.

    Example:
        >>> import jax, jaxmc as mc
        >>> kernels = [mc.RandomWalk(0.1), mc.RandomWalk(1.5), mc.Independent(mc.Normal(0.0, 10.0))]
        >>> result = mc.pmc(
        ...     lambda x: -((x - 1) ** 2) / 2, kernels, lambda x: x**2,
        ...     key=jax.random.key(0), initial=mc.Normal(0.0, 5.0), particles=20_000, iterations=10,
        ... )
        >>> f"{result.value:.1f}", int(result.kernel_weights.argmax())
        ('2.0', 1)

        From a prior 10,000 times as wide as the target:

        >>> result = mc.pmc(
        ...     lambda x: -(((x - 3) / 0.01) ** 2).sum() / 2, [], tempering=True,
        ...     key=jax.random.key(0), initial=mc.Normal([0.0, 0.0], 100.0), particles=10_000, iterations=10,
        ... )
        >>> f"{result.value[0]:.3f}", float(result.history.temperature[-1])
        ('3.000', 1.0)
    """
    tempering = as_flag("tempering", tempering)
    kernels = _as_kernels(kernels, tempering)
    start = None if initial is None else Independent(as_distribution("initial", initial))
    markov = not all(isinstance(kernel, Independent) for kernel in kernels)
    if start is None and markov:
        refuse("initial", "a distribution, unless every kernel is Independent", initial)
    if start is None and not kernels:
        refuse("initial", "a distribution, such as the prior, if there are no kernels", initial)
    first: Any = kernels[0] if start is None else start
    space = first.space("kernels[0]" if start is None else "initial")
    if space.size > MAX_DIM:
        refuse("initial", f"a distribution of at most {MAX_DIM:,} numbers", space.size)
    if mesh is not None:
        require_instance("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    plan = Plan(
        space,
        as_count("particles", particles, 2, _MOST_PARTICLES),
        as_count("iterations", iterations, 1, _MOST_ITERATIONS),
        as_choice("update", update, *UPDATES),
        as_choice("weighting", weighting, *WEIGHTINGS),
        as_choice("resampling", resampling, *SCHEMES),
        as_flag("normalised", normalised),
    )
    cover = _cover(plan) if tempering else None

    equal: Any = np.ones(len(kernels))  # It may be empty, which `as_numbers` refuses.
    alpha = equal if weights is None else as_numbers("weights", weights, 1)
    if len(alpha) != len(kernels):
        raise ArgumentError(
            "weights", f"must have one entry for each of the {len(kernels)} kernels", f"got {len(alpha)}"
        )
    floor = as_numbers("floor", floor)
    checked = kernels if start is None else (start, *kernels)
    checks = [*_mixture_checks(alpha, floor, tempering), *(check for kernel in checked for check in kernel.checks())]

    program, values = (None, space) if h is None else trace("h", h, space)
    task = Task(
        log_target=trace_density("log_target", log_target, space),
        h=program,
        initial=start.move("initial", space) if start is not None and (markov or tempering) else None,
        moves=tuple(kernel.move(f"kernels[{index}]", space) for index, kernel in enumerate(kernels)),
        cover=None if cover is None else CoverMove(cover.law(full=True), markov=False),
        weights=alpha.astype(working_dtype()),
        floor=floor.astype(working_dtype()),
    )
    if cover is not None:
        kernels = *kernels, Independent(cover, adapt=True)
    return populate(task, plan, kernels, values.real, key_words(key), checks, mesh, as_flag("throw", throw))


def _as_kernels(kernels: Any, tempering: bool) -> tuple[AbstractKernel, ...]:
    if not isinstance(kernels, Sequence) or not (kernels or tempering):
        allowed = "a list of one or more kernels, such as [jaxmc.RandomWalk(1.0)], or [] under tempering=True"
        refuse("kernels", allowed, kernels)
    for index, kernel in enumerate(kernels):
        require_instance(f"kernels[{index}]", kernel, AbstractKernel, _A_KERNEL)
    return tuple(kernels)


def _cover(plan: Plan) -> StudentT:
    """The law of the kernel that tempering adds, before it is fitted. Refuses a plan that cannot be tempered."""
    space, least = plan.space, 2 * least_samples(plan.space.size)
    if space != space.real:
        raise ArgumentError("tempering", "must be False unless the particles are floats", f"they are {space}")
    if plan.weighting == "kernel":
        refuse("weighting", "'mixture' or 'marginal' under tempering=True", plan.weighting)
    if plan.particles < least:
        refuse("particles", f"at least {least:,} to temper {space.size:,} numbers", plan.particles)
    return StudentT(COVER_DF, np.zeros(() if space == Space.of_shape(()) else space.size), 1.0)


def _mixture_checks(weights: Any, floor: Any, tempering: bool) -> Iterator[Check]:
    count = len(weights) + tempering
    if len(weights):
        yield non_negative("weights", weights)
        yield positive("weights", inspectable(weights)[1].sum())._replace(quantity="their sum is")
    yield bounded("floor", floor, 0, 1 / count, f"from 0 to 1/{count}, an equal share")
