"""An upper limit from a counting experiment, with a flat prior on the signal.

With no events and no background, the limit at 90% is log(10) = 2.303.

    python examples/upper_limit.py
    python examples/upper_limit.py --observed 3 --background 1.2 --background-error 0.4
"""

import argparse

import batjax as bat
from batjax import distributions as dist
from batjax.likelihoods import BinnedPoisson

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--observed", type=int, default=0)
parser.add_argument("--background", type=float, default=0.0)
parser.add_argument("--background-error", type=float, default=0.0)
args = parser.parse_args()
if min(args.observed, args.background, args.background_error) < 0:
    parser.error("counts and errors cannot be negative")

prior = {"signal": dist.Uniform(0, 30 + 3 * args.observed), "background": args.background}
if args.background_error:
    prior["background"] = dist.Truncated(
        dist.Normal(args.background, args.background_error), 0, None
    )
likelihood = BinnedPoisson(lambda p: p["signal"] + p["background"], args.observed)

# A limit lies in the tail, so three digits of it take many more samples than a mean does.
sampler = bat.MCMCSampling(target_ess=1_000_000)
samples = bat.bat_sample(bat.PosteriorDensity(likelihood, prior), sampler, seed=1).result
print(f"signal < {samples.upper_limit('signal', 0.9):.3f} events at 90% credibility")
