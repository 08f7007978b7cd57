"""Times 1,000 pseudo-experiments of the signal search, each to an effective sample size of 400.

    python -m benchmarks.batch [--toys 1000] [--peer-toys 16] [--width N] [--device cpu|gpu]

The peer is a loop over NumPyro's NUTS, whose whole run is compiled once. It is timed on a few toys,
and its time after compilation is scaled up. batjax has to be 10 times faster. Both times include
compilation, and each engine has a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import batjax as bat
from batjax import distributions as dist

TARGET_ESS, TARGET_RATIO = 400, 10
EXPOSURE, EFFICIENCY = np.array([1.6, 1.3, 1.0, 0.7, 0.4]), np.array([0.5, 0.6, 0.7, 0.8, 0.9])
# Near the fit to the paper's data; a toy has 38 events on average.
TRUTH = {"S": 1.1, "lam": 48.0, "B": np.array([7.4, 7.1, 8.2, 4.6, 5.4])}
MOST_EVENTS = 64
# With this many, the median ESS of NumPyro is about the target.
PEER_DRAWS = 2400


def toy(seed):
    rng = np.random.default_rng(seed)
    rates = np.concatenate([EXPOSURE * TRUTH["B"], EXPOSURE * EFFICIENCY * TRUTH["S"]])
    source = rng.permutation(np.repeat(np.arange(10), rng.poisson(rates)))[:MOST_EVENTS]
    energy = np.where(
        source < 5, rng.exponential(TRUTH["lam"], len(source)), rng.normal(100, 2, len(source))
    )
    padding = (0, MOST_EVENTS - len(source))
    return {
        "E": np.pad(energy, padding),
        "detector": np.pad(source % 5, padding),
        "mask": np.arange(MOST_EVENTS) < len(source),
        "counts": np.bincount(source % 5, minlength=5),
    }


def log_likelihood(p, data):
    """Both engines use this very function. Constant terms are left out."""
    background, signal = EXPOSURE * p["B"], EXPOSURE * EFFICIENCY * p["S"]
    b, s = background[data["detector"]], signal[data["detector"]]
    peak = jnp.exp(-0.5 * ((data["E"] - 100) / 2) ** 2) / (2 * np.sqrt(2 * np.pi))
    spectrum = b * jnp.exp(-data["E"] / p["lam"]) / p["lam"] + s * peak
    counts = jnp.sum(data["counts"] * jnp.log(background + signal) - background - signal)
    return counts + jnp.sum(jnp.log(spectrum / (b + s)), where=data["mask"])


def posterior():
    prior = {
        "S": dist.Uniform(0, 10),
        "lam": dist.Uniform(0, 100),
        "m_B": dist.Uniform(0, 20),
        "sigma_B": dist.Uniform(0.1, 1),
        "B": lambda m_B, sigma_B: dist.LogNormal(jnp.log(m_B) - sigma_B**2 / 2, sigma_B).iid(5),
    }
    return bat.PosteriorDensity(log_likelihood, prior)


def judge(samples):
    """The smallest ESS of a value or a squared deviation; the mean of S, and its error."""
    mean = samples.mean()
    squares = {name: (x - mean[name]) ** 2 for name, x in samples.v.items()}
    of_values, of_squares = (
        bat.bat_eff_sample_size(bat.DensitySampleVector(v, None, samples.weight, samples.info))
        for v in (samples.v, squares)
    )
    ess = min(np.min(x) for found in (of_values, of_squares) for x in found.result.values())
    return [float(x) for x in (ess, mean["S"], samples.std()["S"] / of_values.result["S"] ** 0.5)]


def run_batjax(options):
    toys = [toy(seed) for seed in range(options.toys)]
    algorithm = bat.MCMCSampling(target_ess=TARGET_ESS)
    began, used = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
        runs = bat.bat_batch(
            bat.bat_sample,
            posterior(),
            toys,
            algorithm,
            seed=1,
            width=options.width,
            progress=False,
        )
    times = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - used}
    sizes = [run.info["ess"] for run in runs if not run.info["failed"]]
    return times | {
        "ess": np.quantile(sizes, [0, 0.5]).tolist(),
        "failed": len(runs) - len(sizes),
        "judged": [judge(run.samples) for run in runs[: options.peer_toys]],
    }


def run_numpyro(options):
    import numpyro
    import numpyro.distributions as peer
    from numpyro.infer import MCMC, NUTS

    def model(data):
        ranges = {"S": (0, 10), "lam": (0, 100), "m_B": (0, 20), "sigma_B": (0.1, 1)}
        p = {name: numpyro.sample(name, peer.Uniform(*ends)) for name, ends in ranges.items()}
        rates = peer.LogNormal(jnp.log(p["m_B"]) - p["sigma_B"] ** 2 / 2, p["sigma_B"])
        p["B"] = numpyro.sample("B", rates.expand([5]))
        numpyro.factor("data", log_likelihood(p, data))

    # Without this, MCMC.run compiles its loop for each toy, even with jit_model_args=True.
    @jax.jit
    def fit(key, data):
        mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=PEER_DRAWS, progress_bar=False)
        mcmc.run(key, data)
        return mcmc.get_samples()

    toys = [(jax.random.key(seed), toy(seed)) for seed in range(options.peer_toys)]

    def clocks():
        return np.array([time.perf_counter(), time.process_time()])

    began = clocks()
    compiled = fit.lower(*toys[0]).compile()
    ready = clocks()
    draws = [jax.device_get(compiled(*arguments)) for arguments in toys]
    seconds, cpu = ready - began + (clocks() - ready) * options.toys / len(toys)
    judged = [judge(bat.DensitySampleVector(v, None)) for v in draws]
    sizes = np.quantile([row[0] for row in judged], [0, 0.5]).tolist()
    return {"seconds": seconds, "cpu": cpu, "ess": sizes, "judged": judged}


ENGINES = {"batjax": run_batjax, "numpyro": run_numpyro}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--toys", type=int, default=1000)
    parser.add_argument("--peer-toys", type=int, default=16)
    parser.add_argument("--width", type=int, help="how many fits batjax vectorises")
    parser.add_argument("--device", choices=["cpu", "gpu"])
    parser.add_argument("--engine", choices=ENGINES, help="run only this one, and print JSON")
    options = parser.parse_args()
    options.peer_toys = min(options.peer_toys, options.toys)
    if options.engine:
        print(json.dumps(ENGINES[options.engine](options)))
        return 0
    platform = {"JAX_PLATFORMS": options.device.replace("gpu", "cuda")} if options.device else {}
    found = {}
    print(f"{options.toys} toys, JAX {jax.__version__}; NumPyro scaled from {options.peer_toys}")
    for engine in ENGINES:
        command = [sys.executable, "-m", "benchmarks.batch", *sys.argv[1:], "--engine", engine]
        output = subprocess.check_output(command, env=os.environ | platform)
        facts = found[engine] = json.loads(output.splitlines()[-1])
        print(
            f"{engine:8} {facts['seconds']:7.1f} s ({facts['cpu']:.1f} CPU-seconds); "
            f"least ESS {facts['ess'][0]:.0f}, median {facts['ess'][1]:.0f}"
        )
    ours, theirs = (np.array(found[engine]["judged"]) for engine in ENGINES)
    pulls = (ours[:, 1] - theirs[:, 1]) / np.hypot(ours[:, 2], theirs[:, 2])
    ratio, failed = (
        found["numpyro"]["seconds"] / found["batjax"]["seconds"],
        found["batjax"]["failed"],
    )
    print(
        f"{failed} fits failed; the means of S differ by {np.mean(pulls**2) ** 0.5:.2f} errors rms"
    )
    print(f"batjax is {ratio:.1f} times faster; the target is {TARGET_RATIO}")
    right = failed <= 0.01 * options.toys and np.median(np.abs(pulls)) < 2
    return 0 if ratio >= TARGET_RATIO and right else 1


if __name__ == "__main__":
    sys.exit(main())
