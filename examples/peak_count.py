"""How many peaks does a spectrum hold? A model whose number of parameters is itself unknown.

    python examples/peak_count.py

The spectrum is simulated with two strong peaks and a weak one on a flat background.
"""

import argparse

import numpy as np

import batjax as bat
from batjax import distributions as dist
from batjax import ppl

ENERGY = np.arange(40) + 0.5
RESOLUTION = 1.0
MOST_PEAKS = 5


def expected_counts(background, peaks):
    counts = np.full(len(ENERGY), background)
    for position, area in peaks:
        shape = np.exp(-0.5 * ((ENERGY - position) / RESOLUTION) ** 2)
        counts += area * shape / (RESOLUTION * np.sqrt(2 * np.pi))
    return counts


def spectrum(counts):
    background = ppl.sample("background", dist.Gamma(2, 5))
    # With a switch for each peak, a chain can drop any of them. With one draw for their number, it
    # could drop only the last, and would mix far more slowly.
    peaks = [
        (
            ppl.sample(f"position{k}", dist.Uniform(0, 40)),
            ppl.sample(f"area{k}", dist.Exponential(40)),
        )
        for k in range(MOST_PEAKS)
        if ppl.sample(f"present{k}", dist.Bernoulli(0.3))
    ]
    ppl.observe(dist.Poisson(expected_counts(background, peaks)), counts)
    return {"count": len(peaks), "background": background, "peaks": sorted(peaks)}


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--nsamples", type=int, default=40_000)
args = parser.parse_args()

truth = [(9.0, 70.0), (21.0, 25.0), (30.0, 50.0)]
counts = np.random.default_rng(1).poisson(expected_counts(5.0, truth))
run = bat.bat_sample(
    ppl.Program(spectrum, counts), ppl.SingleSiteMH(nsamples=args.nsamples), seed=1
)

shares = ppl.probabilities(run, "count")
for count, share in sorted(shares.items()):
    print(f"P({count} peaks) = {share:.3f}")
print(f"from {run.info['ess']:.0f} effective samples")

likeliest = max(shares, key=shares.get)
chosen = run.result[run.result.v["count"] == likeliest]
if likeliest:
    peaks = bat.DensitySampleVector(np.array(list(chosen.v["peaks"])), None, chosen.weight)
    for (position, area), (spread, area_spread) in zip(peaks.mean(), peaks.std(), strict=True):
        print(f"peak at {position:.1f} ± {spread:.1f} with area {area:.0f} ± {area_spread:.0f}")
