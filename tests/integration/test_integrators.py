"""One suite for every integrator."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import batjax as bat
from batjax import distributions as dist
from reference_problems import models, shapes
from reference_problems.evidence import disc, linear_model, two_modes

SAMPLER = bat.PriorImportanceSampler(nsamples=40_000)
CUBA = [
    bat.VEGASIntegration(rtol=0.01),
    bat.SuaveIntegration(rtol=0.01),
    bat.DivonneIntegration(rtol=0.01),
    bat.CuhreIntegration(rtol=0.003, maxevals=300_000),
]
FROM_SAMPLES = [
    bat.AHMIntegration(nregions=4, sampler=SAMPLER),
    bat.BridgeSampling(ncomponents=2, sampler=SAMPLER),
    bat.AdaptiveImportanceSampling(rtol=0.01, ncomponents=2, sampler=SAMPLER),
]
POPULATIONS = [bat.NestedSampling(nlive=500), bat.TemperedSMC(nsamples=500)]
ALL = [*FROM_SAMPLES, *CUBA, *POPULATIONS]


def each(algorithms):
    return pytest.mark.parametrize("algorithm", algorithms, ids=lambda a: type(a).__name__)


def integrate(target, algorithm, **options):
    return bat.bat_integrate(target, algorithm, **{"seed": 1, "progress": False, **options})


def assert_agrees(evidence, log_z, largest_error=0.2):
    assert evidence.log_error <= largest_error
    assert abs(evidence.log_value - log_z) <= 4 * evidence.log_error + 1e-9


@each(ALL)
def test_linear_model_and_a_shift_of_the_likelihood(algorithm):
    posterior, log_z = linear_model(2)
    plain = integrate(posterior, algorithm).result
    assert_agrees(plain, log_z)
    for offset in (-2000.0, 2000.0):
        shifted = integrate(linear_model(2, offset=offset)[0], algorithm).result
        assert shifted.log_value - offset == pytest.approx(plain.log_value, abs=1e-6)
        assert shifted.log_error == pytest.approx(plain.log_error, rel=1e-3)


@each(ALL)
def test_the_record_repeats_the_result_on_any_number_of_threads(algorithm):
    posterior, _ = linear_model(2)
    first = integrate(posterior, algorithm, seed=7)
    with ThreadPoolExecutor(1) as one:
        again = integrate(posterior, first.algorithm, seed=first.seed, executor=one)
    assert again.result == first.result
    assert again.algorithm == first.algorithm


@each(ALL)
def test_other_data_of_the_same_shape_compiles_nothing(algorithm, caplog):
    integrate(linear_model(2)[0], algorithm)
    posterior, log_z = linear_model(2, seed=5)
    jax.config.update("jax_log_compiles", True)
    try:
        assert_agrees(integrate(posterior, algorithm).result, log_z)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert not [r for r in caplog.records if "XLA compilation" in r.getMessage()]


@each([*ALL, bat.CheckedIntegration()])
def test_the_unit_disc(algorithm):
    posterior, log_z = disc()
    assert log_z == pytest.approx(-2.438789, abs=1e-6)
    assert_agrees(integrate(posterior, algorithm).result, log_z)


def _edge(p, data):
    return jnp.where(p["x"] > data["edge"], -0.5 * (p["x"] - 1) ** 2, data["beyond"])


def edged(beyond, edge=0.0):
    data = {"beyond": beyond, "edge": edge}
    return bat.PosteriorDensity(_edge, {"x": dist.Normal(0, 1)}, data=data)


@each(ALL)
def test_nan_is_reported_and_infinity_and_nothing_are_errors(algorithm):
    log_z = np.log(stats.norm.sf(0, 0.5, 0.5**0.5) * 0.5**0.5) - 0.25
    with pytest.warns(bat.BATWarning, match=r"NaN at \d+ .* x = -"):
        assert_agrees(integrate(edged(np.nan), algorithm).result, log_z)
    with pytest.raises(bat.ModelError, match=r"\+inf at x = -"):
        integrate(edged(np.inf), algorithm)
    if hasattr(algorithm, "maxevals") and algorithm not in POPULATIONS:
        algorithm = replace(algorithm, maxevals=20_000)
    with pytest.raises(bat.ModelError, match="finite at none"):
        integrate(edged(-np.inf, edge=np.inf), algorithm)


@each(ALL)
def test_a_model_of_constants_gives_its_likelihood(algorithm):
    posterior = bat.PosteriorDensity(lambda p: -(p["a"] ** 2), {"a": 2.0})
    assert integrate(posterior, algorithm).result == bat.Evidence(-4.0, 0.0)


@each([*FROM_SAMPLES, CUBA[0], POPULATIONS[0]])
@pytest.mark.slow
def test_constant_derived_simplex_and_circular_parameters(algorithm):
    counts = np.array([3.0, 0.0, 5.0])
    prior = {
        "fixed": 2.0,
        "shares": dist.Dirichlet(np.ones(3)),
        "logs": lambda shares: jnp.log(shares),
        "angle": dist.VonMises(0.0, 0.5),
    }
    posterior = bat.PosteriorDensity(
        lambda p: p["logs"] @ counts - p["fixed"] * jnp.cos(p["angle"]), prior
    )
    log_z = np.log(2 * 6 * 120 / special.factorial(10) * special.i0(1.5) / special.i0(0.5))
    if algorithm in FROM_SAMPLES:
        algorithm = replace(algorithm, sampler=bat.PriorImportanceSampler(nsamples=8000))
    assert_agrees(integrate(posterior, algorithm).result, log_z)


@each(ALL)
def test_a_density_without_a_prior(algorithm):
    density = bat.LogFuncDensity(
        lambda v: -0.5 * (v["a"] - 3) ** 2 + 2 * jnp.log(v["b"]) - v["b"],
        like={"a": 2.0, "b": 1.0},
        bounds={"b": (0, None)},
    )
    if algorithm in FROM_SAMPLES:
        algorithm = replace(algorithm, sampler=bat.SobolSampler(nsamples=2**15))
    assert_agrees(integrate(density, algorithm).result, np.log(2 * np.sqrt(2 * np.pi)))


@each([*ALL, bat.CheckedIntegration()])
@pytest.mark.slow
def test_a_discrete_parameter_works_or_is_refused_by_name(algorithm):
    prior = {"n": dist.Binomial(6, 0.3), "x": dist.Normal(0, 1)}
    posterior = bat.PosteriorDensity(lambda p: dist.Normal(p["n"] + p["x"], 1.0).logpdf(4.0), prior)
    n = np.arange(7)
    log_z = np.log(stats.binom.pmf(n, 6, 0.3) @ stats.norm.pdf(4, n, 2**0.5))
    if algorithm in FROM_SAMPLES[:2]:
        with pytest.raises(bat.ModelError, match=r"\['n'\] are discrete"):
            integrate(posterior, algorithm)
    else:
        assert_agrees(integrate(posterior, algorithm).result, log_z)


@each(FROM_SAMPLES)
def test_only_the_ratios_of_weights_matter(algorithm):
    run = bat.bat_sample(linear_model(2)[0], SAMPLER, seed=2)
    samples = run.result
    scaled = bat.DensitySampleVector(samples.v, samples.logd, 0.75 * samples.weight)
    first = integrate(run, algorithm).result
    second = integrate(bat.Result(scaled, density=run.density), algorithm).result
    assert second.log_value == pytest.approx(first.log_value, abs=1e-9)
    assert second.log_error == pytest.approx(first.log_error, rel=1e-6)


@each(FROM_SAMPLES[:2])
def test_samples_of_another_density_are_refused(algorithm):
    samples = bat.bat_sample(linear_model(2)[0], SAMPLER, seed=2).result
    with pytest.raises(bat.ModelError, match="do not belong"):
        integrate(bat.Result(samples, density=linear_model(2, seed=5)[0]), algorithm)


@each([*FROM_SAMPLES[1:], *CUBA, *POPULATIONS])
def test_bare_samples_are_refused(algorithm):
    samples = bat.DensitySampleVector(np.linspace(0, 1, 500), np.zeros(500))
    with pytest.raises(bat.ModelError, match="needs a density"):
        integrate(samples, algorithm)


@each(CUBA)
def test_missing_rtol_raises_or_warns(algorithm):
    posterior, _ = linear_model(2)
    starved = replace(algorithm, rtol=1e-12, maxevals=20_000)
    with pytest.raises(bat.ConvergenceError, match="did not converge") as caught:
        integrate(posterior, starved)
    assert caught.value.result.info["evaluations"] <= 20_000
    with pytest.warns(bat.BATWarning, match="did not converge"):
        integrate(posterior, replace(starved, strict=False))


@each(CUBA)
@pytest.mark.slow
def test_a_narrow_mode_is_not_forgotten_beside_a_wide_one(algorithm):
    posterior, log_z = two_modes(3)
    assert_agrees(integrate(posterior, algorithm).result, log_z, largest_error=0.01)


def _peak(p, data):
    return dist.Normal(data["centre"], data["width"]).loglikelihood(p["x"])


@each(CUBA)
@pytest.mark.parametrize(
    ("centre", "width"), [((0.5, 0.5), (1e-4, 1e-4)), ((0.2501, 0.7), (1e-5, 0.03))]
)
def test_no_flank_of_a_narrow_peak_on_a_cut_is_lost(algorithm, centre, width):
    data = {"centre": np.array(centre), "width": np.array(width)}
    posterior = bat.PosteriorDensity(_peak, {"x": dist.Uniform(0, 1).iid(2)}, data=data)
    assert_agrees(integrate(posterior, algorithm).result, 0.0, largest_error=0.01)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (bat.AHMIntegration, {"threshold": 1}),
        (bat.BridgeSampling, {"sampler": bat.MCMCSampling}),
        (bat.AdaptiveImportanceSampling, {"rtol": 0}),
        (bat.CheckedIntegration, {"check": bat.MCMCSampling()}),
        (bat.CuhreIntegration, {"maxevals": 1.5}),
        (bat.NestedSampling, {"nlive": 1}),
        (bat.TemperedSMC, {"ess_fraction": 1}),
    ],
)
def test_bad_settings_are_named(kind, settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        kind(**settings)


def test_importance_sampling_centres_a_well_measured_hierarchy():
    data, tau = shapes.hierarchy_data(), np.linspace(0.3, 20, 500)
    levels = [
        stats.multivariate_normal.logpdf(data["y"], cov=25 + np.diag(t**2 + data["error"] ** 2))
        for t in tau
    ]
    density = np.exp(levels) * stats.halfcauchy.pdf(tau, scale=2)
    posterior = bat.PosteriorDensity(*models.hierarchy(data))
    run = bat.bat_sample(posterior, bat.MCMCSampling(target_ess=2000), seed=1)
    found = bat.bat_integrate(run, bat.AdaptiveImportanceSampling(), seed=1)
    exact = np.log(np.trapezoid(density, tau))
    assert abs(found.result.log_value - exact) < 4 * found.result.log_error < 0.012
    assert found.info["evaluations"] < 400_000
