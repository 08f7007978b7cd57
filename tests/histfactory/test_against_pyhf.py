import json

import jax
import numpy as np
import pytest

from batjax.histfactory import read_workspace
from reference_problems.data import reference_path
from reference_problems.workspaces import modifier, random_workspace


def published(name):
    return json.loads(reference_path("workspaces", f"{name}.json").read_text())


def pyhf_model(pyhf, spec, codes=None):
    codes = {"histosys": "code4p", "normsys": "code4"} | (codes or {})
    settings = {kind: {"interpcode": code} for kind, code in codes.items()}
    workspace = pyhf.Workspace(spec)
    model = workspace.model(modifier_settings=settings)
    return model, np.array(workspace.data(model), float)


def random_points(model, shapes, count, spread):
    config, rng = model.config, np.random.default_rng(0)
    start, (lower, upper) = np.array(config.suggested_init()), np.array(config.suggested_bounds()).T
    steps = spread * np.where(start == 0, 1.0, 0.1) * rng.normal(size=(count, len(start)))
    rows = np.where(config.suggested_fixed(), start, np.clip(start + steps, lower, upper))
    return rows, {n: rows[:, config.par_slice(n)].reshape(count, *s) for n, s in shapes.items()}


def assert_same_density(pyhf, spec, codes=None, spread=1.2):
    model, data = pyhf_model(pyhf, spec, codes)
    workspace = read_workspace(pyhf.Workspace(spec), interpolation=codes)
    posterior = workspace.posterior()
    assert list(posterior.varshape) == model.config.par_order
    rows, points = random_points(model, posterior.varshape, 12, spread)
    own = np.concatenate([workspace.data["observed"], workspace.data["auxdata"]])
    np.testing.assert_allclose(own, data, rtol=1e-13)
    ours = np.asarray(jax.jit(jax.vmap(posterior.logdensity))(points))
    theirs = np.array([model.logpdf(row, data)[0] for row in rows])
    assert np.isfinite(theirs).all()
    assert np.abs(ours - theirs - np.mean(ours - theirs)).max() < 1e-8
    return workspace, model, rows, points


@pytest.mark.parametrize(
    ("seed", "bins", "codes"),
    [
        (1, (3, 1, 5), None),
        (2, (70, 4), {"histosys": "code0", "normsys": "code1"}),
    ],
)
def test_random_workspaces(pyhf, seed, bins, codes):
    workspace, model, rows, points = assert_same_density(pyhf, random_workspace(seed, bins), codes)
    expected = workspace.expected({name: values[0] for name, values in points.items()})
    assert list(expected) == model.config.channels
    flat = np.concatenate(list(expected.values()))
    np.testing.assert_allclose(flat, model.expected_actualdata(rows[0]), rtol=1e-12)


def test_code2_is_continuous(pyhf, small):
    low, nominal, high = [45.0, 13.0], [50.0, 12.0], [58.0, 12.5]
    shape = modifier("shape", "histosys", {"lo_data": low, "hi_data": high})
    small["channels"][0]["samples"][1]["modifiers"] = [shape]
    workspace = read_workspace(small, interpolation={"histosys": "code2"})
    alpha = np.array([-1.5, -1, -0.4, 0.7, 1, 2.5])
    found = np.array([workspace.expected({"mu": 0, "shape": x})["SR"] for x in alpha])
    vectorised = pyhf.interpolators.code2([[[low, nominal, high]]])
    np.testing.assert_allclose(found[1:-1] - nominal, vectorised(alpha[None, 1:-1])[0, 0])
    # Beyond the variations, the parabola goes on along its tangents.
    for parabola, values in zip(
        np.polyfit([-1, 0, 1], [low, nominal, high], 2).T, found.T, strict=True
    ):
        ends = np.polyval(parabola, [-1, 1]) + np.polyval(np.polyder(parabola), [-1, 1]) * [
            -0.5,
            1.5,
        ]
        np.testing.assert_allclose(values[[0, -1]], ends)


@pytest.mark.parametrize("name", ["sleptons", "ttbar"])
def test_published_workspaces(pyhf, name):
    assert_same_density(pyhf, published(name))


def test_the_corners_of_the_format(pyhf, small):
    """A staterror over two channels, empty bins, a negative normsys and overridden constraints."""
    samples = small["channels"][0]["samples"]
    samples[0]["data"][0] = 0.0
    samples[0]["modifiers"] += [modifier("own", "staterror", [0.5, 1.0])] * 2
    samples[0]["modifiers"].append(modifier("wild", "normsys", {"lo": 1e-3, "hi": 60.0}))
    samples[1]["modifiers"].append(modifier("both", "staterror", [3.0, 0.0]))
    other = [modifier("both", "staterror", [1, 2, 0]), modifier("sys", "shapesys", [2, 1, 1])]
    sample = {"name": "background", "data": [9, 7, 0], "modifiers": other}
    small["channels"].append({"name": "CR", "samples": [sample]})
    small["observations"].append({"name": "CR", "data": [0, 6.5, 0]})
    small["measurements"][0]["config"]["parameters"] = [
        {"name": "own", "fixed": False, "sigmas": [0.3, 0.2], "auxdata": [1.1, 0.9]},
        {"name": "sys", "factors": [10, 20, 1], "auxdata": [12, 0, 1]},
        {"name": "mu", "inits": [0.01], "bounds": [[0, 0.1]]},
        {"name": "unused", "fixed": True},
    ]
    workspace, *_ = assert_same_density(pyhf, small)
    signal = [workspace.expected({"wild": x}, by_sample=True)["SR"]["signal"] for x in (-0.4, 1)]
    assert signal[0][1] < 0 < signal[1][1]


def test_other_data_sets_change_the_constraints_too(pyhf):
    spec = random_workspace(4, (3,))
    workspace, (model, _) = read_workspace(spec), pyhf_model(pyhf, spec)
    posterior = workspace.posterior()
    rows, points = random_points(model, posterior.varshape, 6, 1.0)
    asimov = workspace.asimov({name: values[0] for name, values in points.items()})
    flat = np.concatenate([asimov["observed"], asimov["auxdata"]])
    np.testing.assert_allclose(flat, model.expected_data(rows[0]), rtol=1e-12)
    # Another seed has the same structure, but other templates and widths.
    other = random_workspace(5, (3,))
    cases = [(model, data) for data in (workspace.data, asimov, *workspace.toys(2, seed=1))]
    cases.append((pyhf_model(pyhf, other)[0], read_workspace(other).data))
    density = jax.jit(lambda data: jax.vmap(posterior.with_data(data).logdensity)(points))
    offsets = [
        density(data)
        - np.array([m.logpdf(r, [*data["observed"], *data["auxdata"]])[0] for r in rows])
        for m, data in cases
    ]
    assert np.ptp(offsets) < 1e-9


def assert_same_cls(pyhf, spec, mu, codes=None, rtol=1e-4):
    model, data = pyhf_model(pyhf, spec, codes)
    observed, expected = pyhf.infer.hypotest(mu, data, model, return_expected_set=True)
    found = read_workspace(spec, interpolation=codes).cls(mu)
    np.testing.assert_allclose([found.observed, *found.expected], [observed, *expected], rtol=rtol)


def test_cls_with_every_modifier(pyhf):
    assert_same_cls(pyhf, random_workspace(6, (3,), shared=1), 1.5)


@pytest.mark.filterwarnings("ignore:CLs is asymptotic")
def test_cls_of_the_sleptons(pyhf):
    assert_same_cls(pyhf, published("sleptons"), 3.0)


@pytest.mark.parametrize(("counts", "mu"), [([53, 19], 0.3), ([53, 19], 2.5), ([45, 6], 1.0)])
def test_cls_of_an_excess_and_a_deficit(pyhf, small, counts, mu):
    small["observations"][0]["data"] = counts
    assert_same_cls(pyhf, small, mu)


@pytest.mark.parametrize("counts", [[49, 14], [62, 12]])
def test_cls_with_a_kink(pyhf, small, counts):
    small["observations"][0]["data"] = counts
    small["channels"][0]["samples"][1]["modifiers"][0]["data"] = {"lo": 0.98, "hi": 1.3}
    assert_same_cls(pyhf, small, 1.0, {"normsys": "code1"}, rtol=1e-3)
