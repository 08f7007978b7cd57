import os
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import batjax as bat
from reference_problems.models import SIGNAL_SEARCH, reference_path

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield run_example
    pyplot.close("all")


def test_signal_search(run):
    """On the paper's data where that is at hand, and else on simulated data."""
    real = bool(os.environ.get("BATJAX_REFERENCE_DATA"))
    files = [
        f"--{x}={reference_path('signal-search', f'{x}.csv')}"
        for x in ("events", "detectors")
        if real
    ]
    folder = Path("output/signal_search")
    folder.mkdir(parents=True)
    (folder / "signal.h5").write_text("from an earlier run")
    text = run("signal_search.py", *files)
    assert len(list(folder.glob("fig*.png"))) == 4
    assert bat.bat_read(folder / "signal.h5").seed == 1
    default, ahmi = np.array(re.findall(r": +BF = (\S+) ± (\S+)", text), float)
    assert default[0] == pytest.approx(ahmi[0], abs=4 * np.hypot(default[1], ahmi[1]))
    if real:
        evidences = np.array(re.findall(r"log Z = (\S+) ± (\S+)", text), float).reshape(2, 2, 2)
        for found, model in zip(evidences, SIGNAL_SEARCH.values(), strict=True):
            assert np.all(abs(found[:, 0] - model["log_z"]) < 4 * found[:, 1])


def test_signal_search_data(run, capsys):
    example = runpy.run_path(str(EXAMPLES / "signal_search.py"))
    data = example["simulate"](seed=1)
    assert data["counts"].sum() == len(data["E"]) > 3
    Path("e.csv").write_text("Run 5\nDataset;E\n7;1,5\n3;2,5\n7;3\n", encoding="utf-16")
    Path("d.csv").write_text("dataset,exposure,efficiency\n7,1,0.5\n3,2,0.5\n9,1,1\n")
    data = example["load"]("e.csv", "d.csv")
    assert (data["E"].tolist(), data["counts"].tolist()) == ([1.5, 2.5, 3], [2, 1, 0])
    Path("d.csv").write_text("dataset,exposure,efficiency\n7,1,0.5\n")
    with pytest.raises(SystemExit):
        run("signal_search.py", "--events=e.csv", "--detectors=d.csv")
    assert "among the detectors, but see data row 2" in capsys.readouterr().err


def test_spectrum_fit(run):
    text = run("spectrum_fit.py")
    for name, truth in {"signal": 150, "mass": 6, "width": 0.4, "slope": 4}.items():
        mean, sd = map(float, re.search(rf"^{name} +(\S+) +(\S+)", text, re.M).groups())
        assert abs(mean - truth) < 3 * sd < truth
    assert 0.05 < float(re.search(r"p-value: (\S+)", text)[1]) < 0.95
    assert Path("output/spectrum_fit.png").exists()


def test_mass_peak(run, capsys):
    """On a measured Z peak where that is at hand, against iminuit's values."""
    real = bool(os.environ.get("BATJAX_REFERENCE_DATA"))
    text = run("mass_peak.py", *[reference_path("z-peak", "masses.csv")] if real else [])
    rows = {row[0]: row[1:] for row in map(str.split, text.splitlines()) if row}
    if real:
        assert rows["mass"][:2] == ["90.929", "0.035"]
        assert rows["slope"][:4] == ["38.8", "2.3", "-2.2", "+2.5"]
    else:
        assert abs(float(rows["mass"][0]) - 91.2) < 3 * float(rows["mass"][1]) < 0.2
    assert Path("output/mass_peak.png").exists()
    Path("bad.csv").write_text("M\n91.2\n90,5\n")
    with pytest.raises(SystemExit):
        run("mass_peak.py", "bad.csv")
    assert "one mass a line" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_external_c(run):
    mean, sd = map(
        float, re.search(r"^lifetime +(\S+) +(\S+)", run("external_c.py"), re.M).groups()
    )
    assert abs(mean - 2.197) < 3 * sd < 1


def test_upper_limit(run):
    # The error of this quantile is 3 / sqrt(ESS).
    limit = float(re.search(r"signal < (\S+)", run("upper_limit.py"))[1])
    assert limit == pytest.approx(np.log(10), abs=4 * 3 / 1000)


def test_histfactory_limit(run):
    credible, cls = map(float, re.findall(r"mu < ([\d.]+)", run("histfactory_limit.py")))
    # For nearly Gaussian counts and a flat prior the two limits coincide.
    assert credible == pytest.approx(cls, rel=0.1)
    assert len(list(Path("output/histfactory").glob("*.png"))) == 5
