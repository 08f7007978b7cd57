"""The expected upper limit of a spectrum search, with its 1σ and 2σ bands, from toys.

python examples/expected_limit.py [toys for each mass]
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import batjax as bat
from batjax import distributions as dist

NTOYS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
ENERGIES, MASSES, RESOLUTION = np.linspace(0.25, 9.75, 20), np.arange(2.0, 9.0), 0.5


def expected(p, mass):
    line = 0.5 * dist.Normal(mass, RESOLUTION).pdf(ENERGIES)
    return p["signal"] * line + p["background"] * jnp.exp(-ENERGIES / 4)


def log_likelihood(p, data):
    return dist.Poisson(expected(p, data["mass"])).loglikelihood(data["counts"])


prior = {"signal": dist.Uniform(0, 100), "background": dist.Uniform(10, 100)}
posterior = bat.PosteriorDensity(log_likelihood, prior)

# The first spectrum stands for the measured one, and has a signal. The others are background alone.
rng = np.random.default_rng(1)
spectra = [
    rng.poisson(expected({"signal": signal, "background": 40}, 6.0))
    for signal in [18] + [0] * NTOYS
]
datasets = [{"mass": mass, "counts": counts} for counts in spectra for mass in MASSES]

# Only the limit of each fit is kept, so any number of toys fits in memory. The limits' Monte Carlo
# error would widen the bands, and this effective sample size keeps it near 1%.
runs = bat.bat_batch(
    bat.bat_sample,
    posterior,
    datasets,
    bat.MCMCSampling(target_ess=10_000),
    seed=1,
    keep=lambda run: run.result.upper_limit("signal", 0.9),
)
observed, *toys = np.array([run.result for run in runs], float).reshape(-1, len(MASSES))
bands = np.nanquantile(toys, dist.Normal(0, 1).cdf(np.arange(-2, 3)), axis=0)

print("mass  observed    -2σ    -1σ median    +1σ    +2σ")
for mass, limit, band in zip(MASSES, observed, bands.T, strict=True):
    print(f"{mass:4.0f} {limit:9.1f} " + " ".join(f"{x:6.1f}" for x in band))

_, ax = pyplot.subplots()
ax.fill_between(MASSES, bands[0], bands[4], color="gold", label="expected ± 2σ")
ax.fill_between(MASSES, bands[1], bands[3], color="limegreen", label="expected ± 1σ")
ax.plot(MASSES, bands[2], "k--", label="median expected")
ax.plot(MASSES, observed, "ko-", label="observed")
ax.set(xlabel="mass", ylabel="90% upper limit on the signal events", ylim=0)
ax.legend()
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/expected_limit.png")
