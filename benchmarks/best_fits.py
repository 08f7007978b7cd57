"""Best fits beside iminuit: time, and agreement of values, errors and intervals.

    GROUP=peers ./run python -m benchmarks.best_fits [crystal_ball voigt unbinned template]
    ./run python -m benchmarks.best_fits posterior convolved large truncated

Each part runs in a fresh process, so that a first call compiles. The Z peak needs the data that
BATJAX_REFERENCE_DATA points to. It exits with 1 if a target is missed.
"""

import subprocess
import sys
import time

import jax
import numpy as np

import batjax as bat
from batjax import distributions as dist
from benchmarks.sampling import batjax_models, problems
from reference_problems import peaks, shapes
from reference_problems.distributions.catalogue import CONTINUOUS


def timed(function, *args, **options):
    start = time.perf_counter()
    value = function(*args, **options)
    return time.perf_counter() - start, value


def minuit(loss, ranges, start=None, minos=False):
    from iminuit import Minuit

    fit = Minuit(loss, np.mean(ranges, axis=1) if start is None else start)
    fit.errordef, fit.limits = 0.5, ranges
    fit.migrad().hesse()
    return fit.minos() if minos else fit


def compare(name, posterior, loss, ranges, *, start=None, minos=False, factor=1):
    """The second call, and iminuit, are each the best of five."""
    search = bat.Newton(intervals=True) if minos else None
    first, found = timed(bat.bat_findmode, posterior, search, seed=1, progress=False)
    again = peer = np.inf
    for _ in range(5):
        again = min(again, timed(bat.bat_findmode, posterior, search, seed=1, progress=False)[0])
        seconds, fit = timed(minuit, loss, ranges, start, minos)
        peer = min(peer, seconds)
    values, errors = (np.hstack(list(x.values())) for x in (found.result, found.info["std"]))
    offsets = [(values - fit.values) / errors, errors / fit.errors - 1]
    if minos:
        ends = [(e.lower, e.upper) for e in fit.merrors.values()] + np.c_[fit.values]
        offsets.append((list(found.info["intervals"].values()) - ends) / errors[:, None])
    offset = max(np.abs(part).max() for part in offsets)
    print(
        f"{name}: first call {first:.2f} s, again {again:.3f} s, iminuit {peer:.3f} s; "
        f"{found.info['evaluations']} gradients; they differ by {100 * offset:.2f}% of an error"
    )
    return factor * again <= peer and offset < 0.02 and (first <= peer + 2.5 or not minos)


def z_peak(shape):
    from scipy import special, stats

    masses, (low, high) = shapes.z_peak_data()["mass"], shapes.Z_WINDOW
    nodes, weights = np.polynomial.legendre.leggauss(128)
    nodes, weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2

    def loss(x):
        s, b, m, sigma, tau, *tail = x
        if tail:
            area = np.diff(stats.crystalball.cdf(shapes.Z_WINDOW, *tail, m, sigma))
            peak = stats.crystalball.pdf(masses, *tail, m, sigma) / area
        else:
            area = weights @ special.voigt_profile(nodes - m, sigma, peaks.Z_HALF_WIDTH)
            peak = special.voigt_profile(masses - m, sigma, peaks.Z_HALF_WIDTH) / area
        fall = np.exp((low - masses) / tau) / (-tau * np.expm1((low - high) / tau))
        return s + b - np.log(s * peak + b * fall).sum()

    ranges = list(peaks.z_ranges(shape).values())
    start = [8000, 2000, 91, 2, 30, 1.5, 3][: len(ranges)]
    return compare(f"Z peak, {shape}", peaks.z_peak(shape), loss, ranges, start=start, minos=True)


def unbinned():
    mass = problems.unbinned_data()["mass"]
    return compare(
        "100,000 events",
        batjax_models.posterior("unbinned"),
        lambda x: -problems.unbinned_log_likelihood(np, mass, *x),
        list(problems.UNBINNED_RANGES.values()),
    )


def template():
    data = problems.template_data()

    def loss(x):
        expected = problems.template_expectation(np, data, x[0], x[1:])
        counts = data["counts"]
        return np.sum(expected - counts - counts * np.log(expected / counts)) + 0.5 * x[1:] @ x[1:]

    ranges, posterior = [(0, 10)] + [(-np.inf, np.inf)] * 50, batjax_models.posterior("template")
    return compare("51 parameters", posterior, loss, ranges, start=np.eye(51)[0], factor=5)


def posterior():
    sampler = bat.MCMCSampling(target_ess=10_000)
    seconds, _ = timed(
        bat.bat_sample, peaks.z_peak("crystal_ball"), sampler, seed=1, progress=False
    )
    print(f"The Crystal Ball posterior to an ESS of 10,000: {seconds:.1f} s")
    return seconds < 20


def _alone(name, density):
    times = [timed(bat.bat_findmode, density, seed=1, progress=False) for _ in range(2)]
    (first, found), (again, _) = times
    print(
        f"{name}: first call {first:.2f} s, again {again:.2f} s;",
        found.info["evaluations"],
        "gradients",
    )
    return found


def convolved():
    """The Voigt as a numerical convolution, which has to give the same fit."""
    found = _alone("Z peak, convolved", peaks.z_peak("convolved"))
    exact = bat.bat_findmode(peaks.z_peak("voigt"), seed=1, progress=False)
    return all(
        abs(x - exact.result[n]) < 0.02 * found.info["std"][n] for n, x in found.result.items()
    )


def large():
    """A rate for each of 1,000 bins, of which neighbours differ little."""
    counts = np.random.default_rng(1).poisson(50, 1000)

    def log_likelihood(p):
        smoothness = dist.Normal(0, 2).loglikelihood(p["rate"][1:] - p["rate"][:-1])
        return dist.Poisson(p["rate"]).loglikelihood(counts) + smoothness

    prior = {"rate": dist.Uniform(0, 200).iid(len(counts))}
    return _alone("1,000 parameters", bat.PosteriorDensity(log_likelihood, prior)).info["converged"]


def truncated():
    """The gradient over 10,000 events of each family, cut to a range, with all parameters free."""
    print(f"{'':28}compiling, s  gradient, ms  without the cut, ms")
    for d, _ in CONTINUOUS.values():
        if not d.params or not all(isinstance(p, np.ndarray) and not p.ndim for p in d.params):
            continue
        ends, x = d.quantile([0.05, 0.9]), d.quantile(np.linspace(0.06, 0.89, 10_000))
        cells = []
        for cut in (lambda d, ends=ends: dist.Truncated(d, *ends), lambda d: d):

            def value(params, x, cut=cut, d=d):
                return cut(type(d)(*params)).loglikelihood(x)

            function, params = jax.jit(jax.value_and_grad(value)), np.array(d.params, float)
            times = [timed(lambda: jax.block_until_ready(function(params, x)))[0] for _ in range(9)]  # noqa: B023
            cells += [times[0], 1e3 * min(times)]
        print(f"{type(d).__name__:28}{cells[0]:12.2f}{cells[1]:14.2f}{cells[3]:21.2f}")
    return True


PARTS = {
    "crystal_ball": lambda: z_peak("crystal_ball"),
    "voigt": lambda: z_peak("voigt"),
    **{
        part.__name__: part for part in (unbinned, template, posterior, convolved, large, truncated)
    },
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(PARTS)[:4]
    if unknown := set(names) - PARTS.keys():
        sys.exit(f"There is no part {sorted(unknown)}; choose from {list(PARTS)}.")
    if len(names) == 1:
        sys.exit(not PARTS[names[0]]())
    command = [sys.executable, "-m", "benchmarks.best_fits"]
    sys.exit(max(subprocess.run([*command, name]).returncode for name in names))
