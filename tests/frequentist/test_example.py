import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot


@pytest.mark.slow
def test_the_combined_search(tmp_path, monkeypatch, capsys):
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "combined_search.py"))
    pyplot.close("all")
    text = capsys.readouterr().out
    local, anywhere = map(float, re.findall(r"p = (\S+)", text))
    # The range holds about ten widths of the line.
    assert 5 * local < anywhere < 60 * local
    assert float(re.search(r"local, at ([\d.]+)", text)[1]) == pytest.approx(6.2, abs=0.5)
    assert float(re.search(r"BF = (\S+)", text)[1]) > 1
    assert float(re.search(r"rate < (\S+)", text)[1]) > 13
    assert len(list(tmp_path.glob("output/combined_search/*.png"))) == 2
