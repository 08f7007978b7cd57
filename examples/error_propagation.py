"""Propagate calibration uncertainties exactly, and use the result as the prior of a fit.

A source's activity is measured by counting its decays. The number of counts to expect per
becquerel depends on the geometry, the detector and an absorber, each known from a measurement of
its own. Their combination is skewed, so it is not summed up by a mean and an error.
"""

import batjax as bat
from batjax import distributions as dist
from batjax.algebra import exp, rv, sqrt

SECONDS, COUNTS, BACKGROUND_COUNTS = 600, 431, 118  # with the source, and as long without

distance = rv(dist.Normal(4.0, 0.3)).given(lower=2.0)  # cm; the holder allows no less
radius = rv(dist.Uniform(0.95, 1.05))  # cm, from a tolerance
intrinsic = rv(dist.Beta(46, 6))  # 45 of 50 tagged particles were seen
thickness = rv(dist.Triangular(0.1, 0.3, 0.2))  # cm
attenuation = rv(dist.Normal(1.8, 0.1))  # per cm

# The distance appears twice, and is the same variable both times.
solid_angle_share = (1 - distance / sqrt(distance**2 + radius**2)) / 2
efficiency = solid_angle_share * intrinsic * exp(-attenuation * thickness)


def log_likelihood(p):
    signal = p["activity"] * p["efficiency"] * SECONDS
    with_source = dist.Poisson(signal + p["background"]).logpdf(COUNTS)
    return with_source + dist.Poisson(p["background"]).logpdf(BACKGROUND_COUNTS)


def main():
    print(efficiency.summary())
    prior = {
        "activity": dist.Uniform(0, 300),
        "efficiency": efficiency,
        "background": dist.Uniform(0, 300),
    }
    run = bat.bat_sample(bat.PosteriorDensity(log_likelihood, prior), seed=1)
    print(run.result.summary())


if __name__ == "__main__":
    main()
