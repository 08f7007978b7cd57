"""Two simulated experiments search for one line: a combined posterior, a Bayes factor, a global
significance and a limit.

    python examples/combined_search.py
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import batjax as bat
from batjax import distributions as dist
from batjax import frequentist
from batjax.likelihoods import BinnedPoisson

ENERGIES = np.linspace(0.125, 9.875, 40)
TRUTH = {"rate": 13.0, "mass": 6.2, "efficiency": 1.0}
rng = np.random.default_rng(1)


def experiment(exposure, resolution, background):
    def expected(p):
        line = jnp.exp(-0.5 * ((ENERGIES - p["mass"]) / resolution) ** 2)
        line *= 0.25 / (resolution * np.sqrt(2 * np.pi))
        return exposure * p["efficiency"] * p["rate"] * line + p["background"] * np.exp(
            -ENERGIES / 5
        )

    prior = {
        "rate": dist.Uniform(0, 100),
        "mass": dist.Uniform(1, 9),
        "background": dist.Uniform(0, 200),
        # A calibration has measured it, which toys repeat.
        "efficiency": bat.Constraint(dist.Normal(1, 0.08)),
    }
    counts = rng.poisson(expected(TRUTH | {"background": background}))
    return bat.PosteriorDensity(BinnedPoisson(expected, counts), prior)


experiments = {"near": experiment(1.0, 0.3, 30.0), "far": experiment(1.5, 0.5, 60.0)}


def combined(**fixed):
    return bat.combine(experiments, separate=["background", "efficiency"], prior=fixed)


run = bat.bat_sample(combined(), seed=1)
print(run.result.summary())
nothing = bat.bat_integrate(combined(rate=0.0, mass=5.0), seed=1)
print("line against none:", bat.bayes_factor(bat.bat_integrate(run, seed=1), nothing))

# Without a line there is no mass, so each toy is searched over the whole range.
anywhere = frequentist.significance(combined(), {"rate": 0}, toys=4000, seed=1)
mass = float(anywhere.info["best_fit"]["mass"])
print(f"local, at {mass:.2f}:", frequentist.significance(combined(mass=mass), {"rate": 0}).result)
print("global:", anywhere.result)

limit = frequentist.cls_limit(combined(mass=mass), "rate")
print(f"rate < {limit.result.observed:.1f} at 95% CL, expected {limit.result.expected[2]:.1f}")

folder = Path("output/combined_search")
folder.mkdir(parents=True, exist_ok=True)
bat.plot.statistic(anywhere).figure.savefig(folder / "statistic.png")
bat.plot.cls(limit).figure.savefig(folder / "cls.png")
