import numpy as np
import pytest

import batjax as bat

SAMPLES = bat.DensitySampleVector(
    {"z": [1.0, 2.0, 4.0], "a": [[0, 1], [1, 1], [2, 1]]}, [-3, -1, -2], [1, 2, 1], {"n": [7, 8, 9]}
)


def test_statistics_are_weighted_and_shaped_like_a_point():
    assert list(SAMPLES.mean()) == ["z", "a"]
    assert SAMPLES.labels == ("z", "a[0]", "a[1]")
    assert SAMPLES.mean()["z"] == 2.25
    np.testing.assert_allclose(SAMPLES.var()["a"], [0.5, 0])
    np.testing.assert_allclose(SAMPLES.quantile([0.1, 0.5])["z"], [1, 2])
    np.testing.assert_allclose(SAMPLES.cov()[0], [1.1875, 0.75, 0])
    assert bat.bat_findmedian(SAMPLES).result["z"] == 2
    assert bat.bat_findmode(SAMPLES).result["z"] == 2
    assert SAMPLES[1:].info["n"].tolist() == [8, 9]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": [1, 2], "b": [1]}, [0, 0]), r"v\['b'\] must have one entry for each of the 2"),
        (([1, 2], [0]), "logd"),
        (([1, 2], [0, 0], [1, -1]), "negative"),
        (([1, 2], [0, 0], [0, 0]), "not all zero"),
        (([], []), "at least one sample"),
    ],
)
def test_inconsistent_columns_are_refused(arguments, message):
    with pytest.raises(bat.ModelError, match=message):
        bat.DensitySampleVector(*arguments)


@pytest.mark.parametrize("rule", ["sqrt", "sturges", "rice", "scott", "freedman-diaconis"])
def test_the_marginal_mode_is_the_centre_of_the_fullest_bin(rule):
    x = np.random.default_rng(0).gamma(3, size=20_000)
    counts, edges = np.histogram(x, "fd" if rule.startswith("free") else rule)
    samples = bat.DensitySampleVector({"x": x, "k": np.round(x), "c": np.full(len(x), 0.3)}, None)
    mode = bat.bat_marginalmode(samples, bat.BinnedModeEstimator(bins=rule)).result
    assert mode == pytest.approx({"x": edges[counts.argmax() :][:2].mean(), "k": 2, "c": 0.3})


@pytest.mark.parametrize("algorithm", [bat.RandResampling, bat.OrderedResampling])
def test_resampling_follows_the_weights(algorithm):
    drawn = bat.bat_sample(SAMPLES, algorithm(nsamples=4000), seed=1).result
    assert set(drawn.weight) == {1}
    assert abs((drawn.v["z"] == 2).mean() - 0.5) < 4 * 0.5 / np.sqrt(4000)
    np.testing.assert_array_equal(drawn.logd == -1, drawn.v["z"] == 2)


def test_evidences_stay_in_logarithms():
    factor = bat.bayes_factor(bat.Evidence(-2000, 0.03), bat.Evidence(-2001, 0.04))
    assert (factor.log_value, factor.log_error) == pytest.approx((1, 0.05))
    assert (factor.value, factor.error) == pytest.approx((np.e, 0.05 * np.e))
    assert str(factor) == "BF = 2.72 ± 0.14 (log BF = 1.000 ± 0.050)"
    assert bat.Evidence(2000, 0.1).value == np.inf
