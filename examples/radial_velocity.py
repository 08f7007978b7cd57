"""One planet or two? A Bayes factor from a star's radial velocities.

The orbits are circular, and each instrument has its own offset and jitter. The velocity is linear
in the offsets and in the amplitudes of sine and cosine, so these are integrated out. What remains
has many narrow modes under a wide period prior, which the default sampler searches and weighs.

    python examples/radial_velocity.py
    python examples/radial_velocity.py --data hd164922.txt

A file has the columns time (Julian date), mnvel and errvel (m/s) and tel (the instrument), with
blanks between them, as in the example data of RadVel.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

import batjax as bat
from batjax import distributions as dist

PERIODS = dist.LogUniform(20, 3000)  # days
SPREAD = 10.0  # of the normal priors of amplitudes and offsets, in m/s
TRUTH = {"P_b": 410.0, "K_b": 8.0, "T_b": 2459050.0, "P_c": 58.0, "K_c": 3.0, "T_c": 2459010.0}


def simulate(count=50):
    rng = np.random.default_rng(1)
    time, error = np.sort(rng.uniform(2458600, 2459400, count)), rng.uniform(1, 2, count)
    velocity = rng.normal(0, np.hypot(error, 1))
    for x in "bc":
        phase = 2 * np.pi * (time - TRUTH[f"T_{x}"]) / TRUTH[f"P_{x}"]
        velocity += TRUTH[f"K_{x}"] * np.sin(phase)
    return {"time": time, "mnvel": velocity, "errvel": error, "tel": np.zeros(count)}


def load(path):
    numbers = bat.io.read_table(path, ["time", "mnvel", "errvel"])
    text = np.genfromtxt(path, names=True, usecols=["tel"], dtype=None, encoding="utf-8-sig")
    return numbers | {"tel": text["tel"]}


class Star:
    def __init__(self, table):
        # Phases refer to the middle of the data, where they depend least on the periods.
        self.epoch = np.median(table["time"])
        self.days, self.error = table["time"] - self.epoch, table["errvel"]
        self.velocity = table["mnvel"] - np.mean(table["mnvel"])
        self.names, self.instrument = np.unique(table["tel"], return_inverse=True)

    def posterior(self, planets):
        prior = {"P": PERIODS.iid(planets), "jitter": dist.HalfNormal(5).iid(len(self.names))}
        return bat.PosteriorDensity(lambda p: self.linear_fit(p)[0], prior)

    def linear_fit(self, p):
        """The log-likelihood with amplitudes and offsets integrated out, and their posterior."""
        angle = 2 * np.pi * self.days[:, None] / p["P"]
        offsets = np.eye(len(self.names))[self.instrument]
        sigma = jnp.sqrt(self.error**2 + p["jitter"][self.instrument] ** 2)
        design = jnp.hstack([jnp.sin(angle), jnp.cos(angle), offsets]) * (SPREAD / sigma[:, None])
        root = jnp.linalg.cholesky(design.T @ design + np.eye(design.shape[1]))
        pull = solve_triangular(root, (self.velocity / sigma) @ design, lower=True)
        without = dist.Normal(0, sigma).loglikelihood(self.velocity)
        return without + pull @ pull / 2 - jnp.log(jnp.diag(root)).sum(), root, pull

    def orbits(self, samples):
        """Draws the amplitudes. The prior treats the planets alike; b is the outer one."""
        planets = samples.varshape["P"][0]
        noise = np.random.default_rng(1).normal(size=(len(samples), 2 * planets + len(self.names)))

        def elements(p):
            _, root, pull = self.linear_fit(p)
            linear = SPREAD * solve_triangular(root.T, pull + p["noise"])
            sine, cosine = linear[:planets], linear[planets : 2 * planets]
            # T is when the star's velocity rises through its mean.
            time = self.epoch - p["P"] * jnp.arctan2(cosine, sine) / (2 * np.pi)
            orbit = {"P": p["P"], "K": jnp.hypot(sine, cosine), "T": time}
            letters = zip("bc", jnp.argsort(-p["P"]), strict=False)
            return {f"{name}_{x}": orbit[name][k] for x, k in letters for name in orbit}

        v = samples.v | {"noise": noise}
        return bat.DensitySampleVector(v, None, samples.weight, samples.info).derive(elements)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--data", type=Path, help="a table of velocities; simulated if left out")
args = parser.parse_args()
try:
    star = Star(load(args.data) if args.data else simulate())
except (OSError, ValueError, bat.FileFormatError) as error:
    parser.error(str(error))

fits, evidences = {}, []
for planets, name in enumerate(["one planet", "two planets"], 1):
    run = bat.bat_sample(star.posterior(planets), seed=1)
    fits[name] = star.orbits(run.result)
    evidences.append(bat.bat_integrate(run, seed=1).result)
    print(f"{name}: {evidences[-1]}")
print(f"Two planets against one: {bat.bayes_factor(*evidences[::-1])}\n")

results = bat.parameter_table(fits, [*TRUTH, "jitter"])
print(results)

folder = Path("output/radial_velocity")
folder.mkdir(parents=True, exist_ok=True)
labels, truth = {name: f"${name}$" for name in TRUTH}, None if args.data else TRUTH
(folder / "table.tex").write_text(results.to_latex(labels=labels))
axes = bat.plot.corner(fits, [*TRUTH], titles=True, labels=labels, truth=truth)
axes[0, 0].figure.savefig(folder / "corner.png")
print(f"\nThe table and a corner plot are in {folder}.")
