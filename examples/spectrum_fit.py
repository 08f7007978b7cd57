"""A peak on a falling background, fitted to a histogram, with error bands and pulls.

python examples/spectrum_fit.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import batjax as bat
from batjax import distributions as dist
from batjax.likelihoods import BinnedPoisson

rng = np.random.default_rng(3)
energies = np.append(rng.normal(6.0, 0.4, 150), rng.exponential(4.0, 1500))
counts, edges = np.histogram(energies, bins=40, range=(0, 10))


def spectrum(p, energy):
    """Events per MeV."""
    peak, continuum = dist.Normal(p["mass"], p["width"]), dist.Exponential(p["slope"])
    return p["signal"] * peak.pdf(energy) + p["background"] * continuum.pdf(energy)


likelihood = BinnedPoisson.from_function(spectrum, counts, edges)
prior = {
    "signal": dist.Uniform(0, 500),
    "mass": dist.Uniform(5, 7),
    "width": dist.Uniform(0.1, 1),
    "background": dist.Uniform(500, 3000),
    "slope": dist.Uniform(1, 10),
}
run = bat.bat_sample(bat.PosteriorDensity(likelihood, prior), seed=1)

samples = run.result.derive(lambda p: {"fwhm": 2.3548 * p["width"]})
print(samples.summary())
print(f"\nPosterior predictive p-value: {samples.p_value(likelihood, seed=1):.2f}")

figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")
bat.plot.fit(run, spectrum, data=(counts, edges), ax=top)
bat.plot.pulls(counts, likelihood.expected(run.result.mean()), "poisson", x=edges, ax=bottom)
bottom.set_xlabel("$E$ (MeV)")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/spectrum_fit.png")
print("The figure is output/spectrum_fit.png")
