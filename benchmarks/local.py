"""The time to samples where only local steps help: funnels, discrete parameters, large models.

    GROUP=peers ./run python -m benchmarks.local [--problems NAME ...] [--peers]

Each run is a fresh process, and the whole process is timed. `--peers` adds NumPyro's NUTS and
BlackJAX's unadjusted MCLMC on the field. It exits with 1 if a target is missed.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import batjax as bat
from batjax.histfactory import read_workspace
from reference_problems import local
from reference_problems.data import reference_path

HYPERPARAMETERS, SIDE, FACTOR, MOST_BYTES = list(local.FIELD_PRIOR), 128, 3, 1.5e9


class Case(NamedTuple):
    build: object
    settings: dict
    seconds: float = np.inf


def held_switch(value, seed):
    posterior = local.switch(47, seed)[0]
    prior = {"ordering": value, "x": bat.distributions.Normal(0, 1).iid(47)}
    return bat.PosteriorDensity(posterior.log_likelihood, prior, data=posterior.data)


def sleptons(seed):
    return read_workspace(reference_path("workspaces/sleptons-full.json")).posterior()


FIELD = {"target_ess": 400, "store": HYPERPARAMETERS}
CASES = {
    "funnel 1.5": Case(lambda seed: local.bare_funnel(10, 1.5), {"target_ess": 1000}, 20),
    "funnel 3": Case(lambda seed: local.bare_funnel(10, 3), {"target_ess": 1000}, 20),
    "funnel in a box": Case(lambda seed: local.funnel_in_box(7, 2.0)[0], {}),
    "counts": Case(lambda seed: local.latent_counts(80, seed)[0], {"target_ess": 2000}, 20),
    "switch": Case(lambda seed: local.switch(47, seed)[0], {}),
    "switch off": Case(partial(held_switch, 0), {}),
    "switch on": Case(partial(held_switch, 1), {}),
    "accel_gp": Case(local.accel_gp, {}, 45),
    "sleptons": Case(sleptons, {"target_ess": 1000, "max_time": 120}, 60),
    "field": Case(lambda seed: local.field(SIDE, seed)[0], FIELD),
    "large field": Case(lambda seed: local.field(320, seed)[0], FIELD),
}


def run_batjax(name, seed):
    algorithm = bat.MCMCSampling(strict=False, **CASES[name].settings)
    run = bat.bat_sample(CASES[name].build(seed), algorithm, seed=seed, progress=False)
    return run.info["ess"] * run.info["converged"], run.info["evaluations"]


def least_ess(chains):
    """Of (chain, step, parameter), for the values and their squared deviations."""
    x = chains.reshape(-1, chains.shape[-1])
    info = {"chainid": np.repeat(np.arange(len(chains)), chains.shape[1])}
    both = bat.DensitySampleVector(np.hstack([x, (x - x.mean(axis=0)) ** 2]), None, info=info)
    return np.min(bat.bat_eff_sample_size(both).result)


def run_numpyro(name, seed):
    import numpyro
    from numpyro import distributions as families
    from numpyro.infer import MCMC, NUTS

    numpyro.set_host_device_count(2)
    counts = local.field(SIDE, seed)[0].data

    def model():
        p = {
            "mean": numpyro.sample("mean", families.Normal(1, 1)),
            "amplitude": numpyro.sample("amplitude", families.LogNormal(-0.7, 0.5)),
            "slope": numpyro.sample("slope", families.Normal(3, 0.5)),
            "noise": numpyro.sample("noise", families.Normal(0, 1).expand(counts.shape)),
        }
        numpyro.factor("counts", local.field_likelihood(p, counts))

    # Half its usual warm-up and a chain for each core, which both favour it.
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.key(seed), extra_fields=("num_steps", "~z.noise"))
    found = mcmc.get_samples(group_by_chain=True)
    chains = np.stack([found[name] for name in HYPERPARAMETERS], axis=-1)
    return least_ess(chains), np.sum(mcmc.get_extra_fields()["num_steps"])


def run_mclmc(name, seed, steps=30_000):
    """It is not exact. The gradients counted are those after tuning."""
    import blackjax

    density = bat.bat_transform(bat.PriorToGaussian(), local.field(SIDE, seed)[0]).result
    keys, kernel = jax.random.split(jax.random.key(seed), 3), blackjax.mcmc.mclmc.build_kernel()
    start = 0.1 * jax.random.normal(keys[0], (density.ndim,))
    state = blackjax.mcmc.mclmc.init(start, density.logdensity, keys[0])
    state, tuned, _ = blackjax.mclmc_find_L_and_step_size(
        kernel, steps // 2, state, keys[1], logdensity_fn=density.logdensity
    )
    sampler = blackjax.mclmc(
        density.logdensity, tuned.L, tuned.step_size, inverse_mass_matrix=tuned.inverse_mass_matrix
    )

    def step(state, key):
        state = sampler.step(key, state)[0]
        return state, state.position[: len(HYPERPARAMETERS)]

    chain = jax.lax.scan(step, state, jax.random.split(keys[2], steps))[1]
    return least_ess(np.asarray(chain)[None]), 2 * steps


ENGINES = {"batjax": run_batjax, "NumPyro": run_numpyro, "MCLMC": run_mclmc}


def measure(engine, name, seed):
    command = [sys.executable, "-m", "benchmarks.local", "--child", engine, "--seed", str(seed)]
    start = time.perf_counter()
    output = subprocess.check_output([*command, "--problems", name])
    seconds, (ess, evaluations, memory) = time.perf_counter() - start, json.loads(output)
    print(f"{name:18}{engine:9}{seconds:8.1f}{ess:8.0f}{evaluations:12.0f}{memory / 1e9:6.2f}")
    return seconds, ess, evaluations, memory


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        found = ENGINES[options.child](options.problems[0], options.seed)
        memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps([*map(float, found), memory]))
        return 0
    print(f"{'problem':18}{'engine':9}{'seconds':>8}{'ESS':>8}{'evaluations':>12}{'GB':>6}")
    found = {name: measure("batjax", name, options.seed) for name in options.problems}
    missed = [name for name, x in found.items() if x[0] > CASES[name].seconds or not x[1]]
    if found.keys() >= {"switch", "switch on", "switch off"}:
        apart = np.add(found["switch on"], found["switch off"])
        missed += ["switch"] * bool((found["switch"] > 2 * apart)[::2].any())
    if "field" in found:
        missed += ["the field's memory"] * (found["field"][3] > MOST_BYTES)
    if "field" in found and options.peers:
        (seconds, ess, *_), _ = (measure(x, "field", options.seed) for x in ("NumPyro", "MCLMC"))
        missed += ["field"] * (found["field"][1] / found["field"][0] < FACTOR * ess / seconds)
    print(f"Missed: {', '.join(missed) or 'none'}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
