"""The Z peak as a physicist writes it with batjax's distributions. `shapes` has it by hand."""

import batjax as bat
from batjax import distributions as dist
from batjax.likelihoods import ExtendedUnbinned
from reference_problems.shapes import Z_PEAK_RANGES, Z_WINDOW, z_peak_data

Z_HALF_WIDTH = 1.2476


def z_ranges(shape):
    """Only the Crystal Ball has the last two parameters, those of its tail."""
    return dict(list(Z_PEAK_RANGES.items())[: None if shape == "crystal_ball" else -2])


def _peak(shape, p):
    if shape == "convolved":
        line = dist.Cauchy(p["m"], Z_HALF_WIDTH)
        return dist.Convolved(line, dist.Normal(0, p["sigma"]), *Z_WINDOW)
    if shape == "voigt":
        return dist.Truncated(dist.Voigt(p["m"], p["sigma"], Z_HALF_WIDTH), *Z_WINDOW)
    return dist.Truncated(dist.CrystalBall(p["alpha"], p["n"], p["m"], p["sigma"]), *Z_WINDOW)


def z_peak(shape):
    def components(p):
        background = dist.Truncated(dist.Exponential(p["tau"]), *Z_WINDOW)
        return [(p["signal"], _peak(shape, p)), (p["background"], background)]

    prior = {name: dist.Uniform(*ends) for name, ends in z_ranges(shape).items()}
    return bat.PosteriorDensity(ExtendedUnbinned(components, z_peak_data()["mass"]), prior)
