"""A batch's checkpoint serves only the data sets and the `keep` that it was written for."""

from argparse import Namespace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.histfactory import read_workspace
from batjax.verbs.batch._fingerprints import fingerprints_of
from reference_problems.workspaces import modifier, one_channel

POSTERIOR = bat.PosteriorDensity(
    lambda p, y: -jnp.sum(abs(y - p["a"]) ** 2), {"a": dist.Normal(0, 1)}
)
DATA = [0.0, 1.5, 2.5, 0.2]


class Mean:
    """Gives the data set, and counts how often it is asked."""

    calls = 0

    def findmode(self, target, context):
        Mean.calls += 1
        return bat.Result({"a": np.real(np.mean(target.density.data))})

    def __repr__(self):
        return "Mean()"


def results(datasets, **options):
    runs = bat.bat_batch(bat.bat_findmode, POSTERIOR, datasets, Mean(), seed=1, **options)
    return [run.result for run in runs]


def test_another_keep_that_agrees_on_one_fit_is_not_taken_for_the_same(tmp_path):
    def coverage(width):
        before, seen = Mean.calls, []

        def covers(run):
            seen.append(run.seed)
            return bool(abs(run.result["a"]) < width)

        return sum(results(DATA, keep=covers, checkpoint=tmp_path / "run")), Mean.calls - before

    assert [coverage(x) for x in (1, 2, 2, 1)] == [(2, 4), (3, 4), (3, 0), (2, 0)]


def test_what_tells_functions_apart():
    class Cut:
        def __init__(self, width):
            self._width = width

        def __call__(self, run):
            return run < self._width

    def reading(setting):
        return lambda run: setting

    for make in (
        Cut,
        lambda x: partial(np.less, x),
        lambda x: lambda run, width=x: run < width,
        lambda x: eval(f"lambda run: [y < {x} for y in run]"),
        lambda x: reading(Namespace(cuts={"a": np.array([x])})),
        lambda x: reading(reading(dist.Normal(0, x))),
    ):
        assert fingerprints_of(make(1)) == fingerprints_of(make(1)) != fingerprints_of(make(2))


def test_fits_that_failed_in_keep_are_tried_again(tmp_path):
    lock = tmp_path / "busy"

    def keep(run):
        if run.result["a"] == 1.5 and lock.exists():
            raise OSError("the disk is busy")
        return float(run.result["a"])

    lock.touch()
    for _ in range(2):
        with pytest.warns(bat.BATWarning, match="1 of 4 fits failed"):
            results(DATA, keep=keep, checkpoint=tmp_path / "run")
    lock.unlink()
    before = Mean.calls
    for _ in range(2):
        assert results(DATA, keep=keep, checkpoint=tmp_path / "run") == DATA
    assert Mean.calls == before + 1


@pytest.mark.parametrize(
    ("first", "other"),
    [(np.full(3, 1j), np.full(3, 2j)), (np.float32(1e4), np.float32(1e4 + 1e-3))],
)
def test_data_sets_are_known_by_their_bytes(first, other, tmp_path):
    results([first, first], checkpoint=tmp_path / "run")
    with pytest.raises(bat.FileFormatError, match="data set 1 differs"):
        results([first, other], checkpoint=tmp_path / "run")


def test_workspaces_of_different_structure():
    points = [
        read_workspace(one_channel([1], [([5], [modifier(f"k{i}", "normfactor")])], [6]))
        for i in range(9)
    ]
    with pytest.raises(bat.ModelError, match="workspace of another structure"):
        bat.bat_batch(bat.bat_findmode, points[0].posterior(), [x.data for x in points])
