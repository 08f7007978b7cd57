"""Programs whose set of draws changes from one execution to the next."""

import math
import re
import runpy
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax import ppl
from reference_problems.checks import assert_moments
from reference_problems.programs import assert_evidence, assert_shares, beta, run


def partitions(size):
    if size == 1:
        return [(0,)]
    return [(*head, k) for head in partitions(size - 1) for k in range(max(head) + 2)]


def relabelled(labels):
    order = list(dict.fromkeys(labels))
    return tuple(map(order.index, labels))


def dirichlet_process(data, spread, centre):
    residual = ppl.memoize(lambda k: ppl.sample(f"stick{k}", dist.Beta(1, 1)))
    spread, centre = ppl.memoize(spread), ppl.memoize(centre)

    def cluster_of(i, k=0):
        return (
            k if ppl.sample(f"stop{i}.{k}", dist.Bernoulli(residual(k))) else cluster_of(i, k + 1)
        )

    labels = []
    for i, y in enumerate(data):
        labels.append(k := cluster_of(i))
        ppl.observe(dist.Normal(centre(k, spread(k)), spread(k)), y)
    return relabelled(labels)


@pytest.mark.parametrize(
    "algorithm",
    [
        ppl.LikelihoodWeighting(nsamples=3000),
        ppl.SingleSiteMH(nsamples=8000, nchains=2),
        ppl.ParticleFilter(nsamples=1600),
    ],
    ids=lambda a: type(a).__name__,
)
@pytest.mark.slow
def test_dirichlet_process_matches_the_posterior_over_partitions(algorithm):
    data, joint = np.array([-1.2, -0.8, 1.0, 1.5]), {}
    for labels in partitions(4):
        same = np.equal.outer(labels, labels)
        prior = math.prod(math.factorial(n - 1) for n in Counter(labels).values()) / 24
        joint[labels] = prior * stats.multivariate_normal(cov=2.25 * same + 0.64 * np.eye(4)).pdf(
            data
        )
    evidence = sum(joint.values())

    def centre(k, spread):
        return ppl.sample(f"mean{k}", dist.Normal(0, 1.5))

    result = run(ppl.Program(dirichlet_process, data, lambda k: 0.8, centre), algorithm)
    assert result.info["path"] == "interpreted"
    assert result.info.get("particles", "resumed") == "resumed"
    assert_shares(result, {labels: mass / evidence for labels, mass in joint.items()})
    if hasattr(algorithm, "integrate"):
        assert_evidence(result, math.log(evidence))


def test_the_mixture_of_the_paper_runs():
    def spread(k):
        return math.sqrt(10 / ppl.sample(f"precision{k}", dist.Gamma(1, 10)))

    def centre(k, spread):
        return ppl.sample(f"mean{k}", dist.Normal(0, spread**2))

    data = [1.0, 1.1, 1.2, 3.1, 3.2, 3.15, 3.24]
    result = run(
        ppl.Program(dirichlet_process, data, spread, centre), ppl.ParticleFilter(nsamples=800)
    )
    assert set(ppl.probabilities(result)) <= set(partitions(7))
    assert len(ppl.probabilities(result)) > 10


def sources():
    count = ppl.sample("count", dist.Poisson(2))
    total = sum(ppl.sample(f"flux{i}", dist.Normal(1, 0.5)) for i in range(count))
    ppl.observe(dist.Normal(total, 1), 4.0)
    return count


def geometric(depth=0):
    return depth if ppl.sample(f"stop{depth}", dist.Bernoulli(0.4)) else geometric(depth + 1)


def test_single_site_moves_between_dimensions():
    counts = np.arange(20)
    joint = stats.poisson(2).pmf(counts) * stats.norm(counts, np.sqrt(1 + counts / 4)).pdf(4)
    result = run(ppl.Program(sources), ppl.SingleSiteMH(nsamples=12_000))
    assert_shares(result, dict(enumerate(joint[:7] / joint.sum())))
    # With nothing observed, only the correction for the number of sites keeps this right.
    result = run(ppl.Program(geometric), ppl.SingleSiteMH(nsamples=8000))
    assert_shares(result, {k: 0.4 * 0.6**k for k in range(5)})


def test_single_site_follows_a_name_whose_distribution_changes():
    def model():
        kind = ppl.sample("kind", dist.Categorical([0.2, 0.3, 0.5]))
        x = ppl.sample("x", [dist.Uniform(0, 1), dist.Uniform(2, 3), dist.Poisson(1)][kind])
        ppl.score(-x)
        return kind

    joint = np.array([0.2, 0.3 * math.exp(-2), 0]) * (1 - math.exp(-1))
    joint[2] = 0.5 * math.exp(math.exp(-1) - 1)
    result = run(ppl.Program(model), ppl.SingleSiteMH(nsamples=6000))
    assert_shares(result, dict(enumerate(joint / joint.sum())))


def test_single_site_moves_arrays():
    def model():
        x = ppl.sample("x", dist.Normal(0, 1).iid(2))
        ppl.score(-0.5 * float(((x - 2) ** 2).sum()))

    algorithm = ppl.SingleSiteMH(nsamples=2000, nchains=1, burnin=200)
    assert_moments(
        run(ppl.Program(model), algorithm).result, {"x[0]": (1, 0.5**0.5), "x[1]": (1, 0.5**0.5)}
    )


def test_single_site_moves_on_a_simplex():
    prior = dist.Dirichlet([1.0, 2.0, 3.0])

    def model():
        ppl.score(2 * math.log(ppl.sample("w", prior)[0]))

    algorithm = ppl.SingleSiteMH(nsamples=800, nchains=1, burnin=100, compiled=False)
    assert_moments(run(ppl.Program(model), algorithm).result, {"w[0]": beta(3, 5)})


def test_defaults():
    def narrow():
        ppl.observe(dist.Normal(geometric() + ppl.sample("x", dist.Normal(0, 1)), 0.001), 1)

    def sequential():
        for t in range(30):
            ppl.observe(dist.Normal(3 if ppl.sample(f"s{t}", dist.Bernoulli(0.5)) else 0, 1), 0)

    for model, kind in [
        (sources, ppl.LikelihoodWeighting),
        (narrow, ppl.SingleSiteMH),
        (sequential, ppl.ParticleFilter),
    ]:
        assert isinstance(bat.bat_default(bat.bat_sample, ppl.Program(model)), kind)


@pytest.mark.slow
def test_the_example_counts_the_peaks(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["peak_count.py", "--nsamples=8000"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/peak_count.py"), run_name="__main__")
    shares = dict(re.findall(r"^P\((\d) peaks\) = (\S+)", capsys.readouterr().out, re.M))
    assert max(shares, key=lambda count: float(shares[count])) == "3"
    assert not {"0", "1"} & set(shares)
