"""pypmc's Gaussian mixture adaptation, with no Python loop over the particles.

Its `ImportanceSampler` and its `propose` both take one particle at a time. So NumPy draws here, and the compiled
`multi_evaluate` and `gaussian_pmc` do the rest, which makes an iteration about twice as fast as with `propose`.
"""

import numpy as np
from pypmc.density.mixture import create_gaussian_mixture
from pypmc.mix_adapt.pmc import gaussian_pmc

from benchmarks.mixture import Adaptation, Fit


def adapt(case: Adaptation, seed: int) -> Fit:
    rng, dim = np.random.Generator(np.random.SFC64(seed)), case.starts.shape[1]
    proposal = create_gaussian_mixture(case.starts, [case.start_scale**2 * np.eye(dim)] * len(case.starts))
    for _ in range(case.iterations):
        counts = rng.multinomial(case.particles, proposal.weights)
        points = np.concatenate(
            [
                rng.standard_normal((count, dim)) @ np.linalg.cholesky(component.sigma).T + component.mu
                for component, count in zip(proposal.components, counts, strict=True)
            ]
        )
        weights = np.exp(case.log_target(np, points) - proposal.multi_evaluate(points))
        gaussian_pmc(points, proposal, weights, copy=False)
    shares = weights / weights.sum()
    mean = shares @ points
    return Fit(mean, np.sqrt(shares**2 @ (points - mean) ** 2), 1 / (shares @ shares))
