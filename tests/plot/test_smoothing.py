"""Smoothing adds nothing that the samples do not show."""

import hist
import numpy as np
import pytest
from matplotlib import pyplot

import batjax as bat
from batjax import plot
from batjax.histfactory import read_workspace
from reference_problems.workspaces import one_channel


def test_thin_separate_modes_keep_their_area():
    rng = np.random.default_rng(1)
    z, second = 1.6 * rng.normal(size=(2, 6000)), rng.integers(2, size=6000)
    weight = np.exp(-0.5 * (z**2).sum(axis=0) * (1 - 1 / 1.6**2))
    w = (0.5 * z[0] + 0.02j * z[1]) * np.exp(1j * (0.2 + 1.4 * second)) + (6 + 6j) * second
    samples = bat.DensitySampleVector({"x": w.real, "y": w.imag}, None, weight)
    (path,) = plot.marginal(samples, "x", "y", levels=0.955).collections[0].get_paths()
    rings = path.to_polygons()
    area = sum(0.5 * (p[:-1, 0] @ p[1:, 1] - p[1:, 0] @ p[:-1, 1]) for p in rings)
    assert len(rings) == 2
    assert abs(area) == pytest.approx(2 * np.pi * 0.5 * 0.02 * -2 * np.log(0.045), rel=0.08)


def test_few_effective_samples_are_not_smoothed():
    rng = np.random.default_rng(1)
    x = rng.choice([-1, 1], 3000) * rng.uniform(0.5, 1, 3000)
    samples = bat.DensitySampleVector({"x": x}, None, np.where(np.arange(3000) < 20, 1, 1e-6))
    with pytest.warns(bat.BATWarning, match="worth only"):
        places, height = plot.marginal(samples).lines[0].get_data()
    assert abs(places).max() <= 1
    assert height[abs(places) < 0.4].max() == 0


def test_a_circular_axis_shows_one_turn_at_most():
    rng = np.random.default_rng(1)
    x = rng.vonmises(rng.choice([1.0, 3.9], 8000, p=[0.7, 0.3]), 4)
    samples = bat.DensitySampleVector({"x": x}, None)
    ax = plot.marginal(samples.derive(lambda p: p["x"], name="phi", periodic=(0, 2 * np.pi)), "phi")
    height = ax.lines[0].get_ydata()
    assert np.ptp(ax.get_xlim()) <= 2 * np.pi + 1e-9
    assert max(height[0], height[-1]) < 0.1 * height.max()


def test_weighted_events_are_drawn_with_their_own_errors():
    data = hist.Hist.new.Reg(2, 0, 2).Weight().fill([0.5, 0.5, 1.5], weight=[3, 4, -2])
    samples = bat.DensitySampleVector({"a": [2.0, 2.0]}, [0, 0])
    ax = plot.fit(samples, lambda p, x: p["a"], data=data, pulls=True)
    bars = ax.containers[0][2][1].get_segments()
    np.testing.assert_allclose([bar[:, 1] for bar in bars], [[2, 12], [-4, 0]])


def test_a_figure_that_a_notebook_has_shown_is_not_left_open(monkeypatch):
    figure = read_workspace(one_channel([1], [([5], [])], [6])).plot_yields()
    monkeypatch.setattr(
        "matplotlib.get_backend", lambda: "module://matplotlib_inline.backend_inline"
    )
    with pytest.raises(NotImplementedError):
        figure._ipython_display_()
    assert not pyplot.fignum_exists(figure.number)
