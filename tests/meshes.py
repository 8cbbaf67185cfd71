"""Problems that are run on several layouts of devices. As a program, this is one process of a cluster of two."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

MODEL = mc.BlackScholes([100.0, 90.0], 0.2, 0.05, correlation=0.3)


def asian(method, strike=105.0, **options):
    payoff = mc.Asian(strike, 1.0, 3, on=mc.Basket())
    return mc.price(MODEL, payoff, key=jax.random.key(0), method=method, **({"samples": 1 << 14} | options))


def beyond_four(g):
    return g.sum() > 4 * len(g) ** 0.5


def of_family(family, **options):
    return mc.adaptive_expectation(family, key=jax.random.key(0), samples=5000, **options)


def bimodal(x):
    return jnp.logaddexp(-jnp.sum((x - 1) ** 2), -jnp.sum((x + 1) ** 2))


def population(kernels, **options):
    # An odd number of particles, so that no mesh divides them evenly.
    sizes, initial = {"particles": 1001, "iterations": 3}, mc.Normal([0.0, 0.0], 2.0)
    return mc.pmc(bimodal, kernels, jnp.square, key=jax.random.key(0), initial=initial, **sizes, **options)


def adapting():
    return [mc.Independent(mc.StudentT(5.0, [loc, 0.0], 2.0), adapt=True) for loc in (-1.0, 1.0)]


def walking():
    def log_step(origin, x):
        return -jnp.sum(abs(x - origin) + np.log(2))

    return [mc.RandomWalk(2.5), mc.Kernel(lambda key, origin: origin + jax.random.laplace(key, (2,)), log_step)]


CASES = {
    "Auto": lambda **options: asian(mc.Auto(), samples=1 << 20, rtol=1e-4, **options),
    "Crude": lambda **options: asian(mc.Crude(antithetic=True), **options),
    "Sobol": lambda **options: asian(mc.Sobol(), **options),
    "RIS": lambda **options: asian(mc.RIS("full"), **options),
    "RIS reusing": lambda **options: asian(mc.RIS(reuse=True), samples=9001, **options),
    "ADIS": lambda **options: asian(mc.ADIS(batch=250), samples=4000, **options),
    "ADIS averaged": lambda **options: asian(mc.ADIS(averaged=True, gradient="u1", batch=101, pilot=2020), **options),
    "NADIS": lambda **options: asian(mc.NADIS(pilot=2048), **options),
    "ModeShift": lambda **options: asian(mc.ModeShift(), **options),
    "Mixture": lambda **options: asian(mc.Mixture(), **options),
    "PMC": lambda **options: asian(mc.PMC(iterations=3), **options),
    "CrossEntropy": lambda **options: mc.expectation(
        beyond_four, 3, key=jax.random.key(0), samples=1 << 14, method=mc.CrossEntropy(score=jnp.sum), **options
    ),
    "ControlVariates": lambda **options: of_family(
        mc.ControlVariates(jnp.exp, jnp.square, jax.random.uniform, 1 / 3), **options
    ),
    "Esscher": lambda **options: of_family(mc.Esscher(beyond_four, mc.Normal([0.0, 0.0], 1.0)), **options),
    "pmc adapting": lambda **options: population(adapting(), update="variance", **options),
    "pmc marginal": lambda **options: population(walking(), weighting="marginal", resampling="residual", **options),
    "pmc systematic": lambda **options: population(walking()[:1], resampling="systematic", **options),
}


def figures(result):
    """The estimate, its error, and all that was learned on the way."""
    if isinstance(result, mc.Population):
        learned = result.history, result.kernel_weights, result.log_normaliser, result.log_weights, result.resampled
    else:
        learned = result.history, result.evaluations, result.samples
    leaves = jax.tree.leaves((result.value, result.stderr, result.ok, learned))
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in leaves])


def cluster_figures(mesh):
    """One case for each way of sharing work: pilots, updates, iterations, particles and derivatives."""
    found = {name: figures(CASES[name](mesh=mesh)) for name in ("Auto", "ADIS", "PMC", "pmc systematic")}
    found["jit"] = figures(jax.jit(lambda strike: asian(mc.RIS(), strike, mesh=mesh))(105.0))
    found["grad"] = np.asarray(jax.grad(lambda strike: asian(mc.Crude(), strike, mesh=mesh).value)(105.0))
    return {name: row.tolist() for name, row in found.items()}


def main(port, process):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh = jax.make_mesh((jax.device_count(),), ("paths",))
    print(json.dumps({"devices": mesh.size, "figures": cluster_figures(mesh)}), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
