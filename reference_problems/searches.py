"""Searches for a signal, with the exact frequentist answers where there are any."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import batjax as bat
from batjax import distributions as dist
from batjax.likelihoods import BinnedPoisson, ExtendedUnbinned
from reference_problems import toys
from reference_problems.data import reference_path

# Feldman and Cousins (1998): the 90% intervals for a background of 3, by the observed count.
FELDMAN_COUSINS = {2: (0.0, 3.04), 4: (0.0, 5.60), 6: (0.15, 8.47), 10: (2.63, 13.50)}


def count(observed, background, upper=50):
    """A Poisson count of a signal "s" and a known background."""
    likelihood = BinnedPoisson(lambda p: p["s"] + background, "n")
    return bat.PosteriorDensity(
        likelihood, {"s": dist.Uniform(0, upper)}, data={"n": np.array([float(observed)])}
    )


def exact_cls(observed, background, signal):
    return stats.poisson.cdf(observed, background + signal) / stats.poisson.cdf(
        observed, background
    )


def exact_cls_limit(observed, background, level=0.95):
    return optimize.brentq(lambda s: exact_cls(observed, background, s) - (1 - level), 0, 1e3)


def typical_counts(background):
    """Those of the five expected bands."""
    return stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), background)


def exact_acceptance(observed, background, signals):
    """The probability of a count that ranks no higher than the observed one, at each signal."""
    n, mean = np.arange(200)[:, None], background + np.asarray(signals)
    best = np.maximum(n, background)
    ratio = special.xlogy(n, mean) - mean - special.xlogy(n, best) + best
    return np.sum(stats.poisson.pmf(n, mean) * (ratio <= ratio[observed] + 1e-12), axis=0)


# The line's place and width are measured elsewhere, with these errors.
SPECTRUM_ERRORS = {"peak": 0.1, "width": 0.05}


def spectrum(counts, *, helper=False, mass_known=True):
    """A line on a falling background in 40 bins. Of five parameters, two are constrained."""
    prior = {name: dist.Uniform(*ends) for name, ends in toys.SPECTRUM_RANGES.items()}
    for name, error in SPECTRUM_ERRORS.items():
        normal = dist.Normal(toys.SPECTRUM_TRUTH[name], error)
        prior[name] = dist.Truncated(normal, *toys.SPECTRUM_RANGES[name])
    if not mass_known:
        prior |= {"peak": dist.Uniform(1, 9), "width": 0.3}
    likelihood = toys.spectrum_log_likelihood
    if helper:
        likelihood = BinnedPoisson(lambda p: toys.spectrum_expected(jnp, **p), "counts")
    return bat.PosteriorDensity(likelihood, prior, data={"counts": counts})


def spectrum_simulate(key, p):
    return {"counts": jax.random.poisson(key, toys.spectrum_expected(jnp, **p))}


def spectrum_counts(seed, signal=40.0):
    truth = toys.SPECTRUM_TRUTH | {"signal": signal}
    return toys.spectrum_simulate(np.random.default_rng(seed), truth)["counts"]


# GERDA: the 90% credible limit and log Z by quadrature, and the collaboration's frequentist limit.
GERDA = {"credible": 7.43, "log_z": -333.702, "frequentist": 5.6}
_Q_VALUE, _WINDOW = 2039.06, 240.0
_PER_EXPOSURE = 1e-27 * np.log(2) * 6.022e23 / 0.07592


def gerda(phase):
    """The posterior of Phase "I" or "II", and its `simulate`.

    A partition with an event has its own bias and width. Those of the others do not enter the
    observed likelihood, and stay at their measured values in toys.
    """
    groups, events = (
        json.loads(reference_path("gerda", f"{kind}_gerda_p{phase}.json").read_text())[kind]
        for kind in ("partitions", "events")
    )
    parts = [part | {"group": i} for i, own in enumerate(groups.values()) for part in own]
    table = {key: np.array([part[key] for part in parts]) for key in parts[0]}
    places = [
        np.flatnonzero(
            (table["detector"] == event["detector"])
            & (table["start_ts"] <= event["timestamp"])
            & (event["timestamp"] <= table["end_ts"])
        )[0]
        for event in events
    ]
    hit, length = np.unique(places), 2 * len(events) + 30
    prior = {
        "S": dist.Uniform(0, 1000),
        "alpha": dist.Normal(0, 1),
        "B": dist.Uniform(0, 0.1).iid(len(groups)),
        "bias": dist.Normal(table["bias"][hit], table["bias_sigma"][hit]),
        "width": dist.Truncated(
            dist.Normal(table["width"][hit], table["width_sigma"][hit]), 0, None
        ),
    }
    # With a slot of 0 for the partitions that have no parameters of their own.
    slot = np.where(np.isin(range(len(parts)), hit), np.searchsorted(hit, range(len(parts))) + 1, 0)

    def rates(p, at):
        def column(key):
            return jnp.asarray(table[key])[at]

        def varied(key):
            own = jnp.asarray(slot)[at]
            return jnp.where(own > 0, p[key][own - 1], column(key))

        efficiency = column("eff_tot") + p["alpha"] * column("eff_tot_sigma")
        signal = p["S"] * _PER_EXPOSURE * column("exposure") * efficiency
        background = p["B"][column("group")] * column("exposure")
        return signal, background, dist.Normal(_Q_VALUE - varied("bias"), varied("width"))

    def log_likelihood(p, data):
        signal, background, line = rates(p, data["partition"])
        density = jnp.where(data["mask"], background + signal * line.pdf(data["energy"]), 1.0)
        efficiency = [table["exposure"] @ table[key] for key in ("eff_tot", "eff_tot_sigma")]
        total = p["S"] * _PER_EXPOSURE * (efficiency[0] + p["alpha"] * efficiency[1])
        total += _WINDOW * p["B"] @ np.bincount(table["group"], table["exposure"])
        return jnp.sum(jnp.log(density)) - total

    def simulate(key, p):
        keys, (signal, background, _) = jax.random.split(key, 4), rates(p, np.arange(len(parts)))
        means = jnp.concatenate([signal, _WINDOW * background])
        source = jax.random.choice(keys[0], len(means), (length,), p=means / means.sum())
        partition = source % len(parts)
        # The gaps in the window lie far from the line, so only its length matters.
        flat = jax.random.uniform(keys[1], (length,), minval=1930.0, maxval=1930.0 + _WINDOW)
        line = rates(p, partition)[2].sample(keys[2])
        return {
            "energy": jnp.where(source < len(parts), line, flat),
            "partition": partition,
            "mask": np.arange(length) < jax.random.poisson(keys[3], means.sum()),
        }

    padding = (0, length - len(events))
    data = {
        "energy": np.pad([event["energy"] for event in events], padding),
        "partition": np.pad(places, padding),
        "mask": np.arange(length) < len(events),
    }
    return bat.PosteriorDensity(log_likelihood, prior, data=data), simulate


def bump(events, mass=None):
    """Events from 0 to 10: a narrow line of "s" on a flat background of "b"."""

    def components(p):
        line = dist.Truncated(dist.Normal(p["mass"], 0.15), 0, 10)
        return [(p["s"], line), (p["b"], dist.Uniform(0, 10))]

    prior = {"s": dist.Uniform(0, 100), "b": dist.Uniform(0, 400)}
    prior["mass"] = dist.Uniform(1, 9) if mass is None else mass
    return bat.PosteriorDensity(ExtendedUnbinned(components, events), prior)
