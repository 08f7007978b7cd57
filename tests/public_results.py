"""The `info` keys and the attributes of results that the manual documents, from small runs."""

import re
import warnings
from functools import cache
from pathlib import Path

import jax.numpy as jnp

import batjax as bat
from batjax import distributions as dist
from batjax import ppl

MANUAL = "".join(page.read_text() for page in Path(__file__).parents[1].glob("docs/*.md"))
# Words that stand as code: `ess`, `mean()`, `intervals[level]`, .passed or ["check"].
DOCUMENTED = set(re.findall(r'(?:`|\["|\w\.)([a-z]\w*)(?=`|"\]|\(|\[)', MANUAL))
QUIET = {"seed": 1, "progress": False}
POSTERIOR = bat.PosteriorDensity(
    lambda p, y: dist.Normal(p["a"] + p["b"], 2.0).logpdf(y),
    {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)},
    data=0.5,
)


def _series():
    total = 0.0
    for step in range(3):
        total += ppl.sample(f"x{step}", dist.Normal(0, 1))
        ppl.observe(dist.Normal(total if total > 0 else 0.0, 2.0), 0.5)
    return total


def _series_with_a_generator():
    pairs = ((step, 0.5) for step in range(3))
    for step, value in pairs:
        ppl.observe(dist.Normal(ppl.sample(f"x{step}", dist.Normal(0, 1)), 0.5), value)


def _runs():
    chains = bat.bat_sample(POSTERIOR, bat.MCMCSampling(target_ess=400), **QUIET)
    yield "MCMCSampling", chains
    for sampler in (bat.NestedSampling(nlive=100), bat.TemperedSMC(nsamples=200)):
        yield type(sampler).__name__, bat.bat_sample(POSTERIOR, sampler, **QUIET)
    method = bat.AdaptiveImportanceSampling(rtol=0.05)
    yield "CheckedIntegration", bat.bat_integrate(chains, bat.CheckedIntegration(method), **QUIET)
    search = bat.Newton(intervals=True, contours=[("a", "b")], profile={"a": [0.0]})
    yield "Newton", bat.bat_findmode(POSTERIOR, search, **QUIET)
    helper = bat.likelihoods.Gaussian(lambda p: p["a"], [0.5, 1.5], sigma=1.0)
    measured = bat.PosteriorDensity(helper, {"a": dist.Uniform(0, 9)})
    yield "cls", bat.frequentist.cls(measured, "a", 1.5, toys=50, **QUIET)
    yield "goodness_of_fit", bat.frequentist.goodness_of_fit(measured, **QUIET)
    yield "bat_reweight", bat.bat_reweight(chains, POSTERIOR.with_data(0.6))
    rising = bat.PosteriorDensity(lambda x, y: y * jnp.log(x), dist.Uniform(0, 1))
    yield (
        "a failed fit",
        bat.bat_batch(bat.bat_findmode, rising, [-1.0], bat.NelderMead(), **QUIET)[0],
    )
    grid = bat.GridSampler(nsamples=900)
    yield (
        "bat_calibrate",
        bat.bat_calibrate(
            POSTERIOR, lambda rng, p: rng.normal(p["a"] + p["b"], 2), grid, ndatasets=10, **QUIET
        ),
    )
    yield "bat_compare", bat.bat_compare(chains, chains.result[::2], seed=1)
    cascade, replaying = (
        ppl.ParticleCascade(nsamples=100),
        ppl.ParticleFilter(nsamples=400, compiled=False),
    )
    yield "ParticleCascade", bat.bat_sample(ppl.Program(_series), cascade, **QUIET)
    yield (
        "ParticleFilter",
        bat.bat_sample(ppl.Program(_series_with_a_generator), replaying, **QUIET),
    )


@cache
def documented_entries():
    with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
        runs = dict(_runs())
    samples = runs["MCMCSampling"].result
    offered = {f"info of {name}": run.info for name, run in runs.items()}
    for name in ("MCMCSampling", "NestedSampling", "ParticleFilter"):
        offered[f"columns of {name}"] = runs[name].result.info
    results = [run.result for run in runs.values() if not isinstance(run.result, dict | None)]
    for result in (*results, samples.summary(), bat.parameter_table(samples)):
        offered[f"attributes of {type(result).__name__}"] = dir(result)
    return sorted(
        f"{owner}: {key}" for owner, keys in offered.items() for key in DOCUMENTED & set(keys)
    )
