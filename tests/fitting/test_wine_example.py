"""The wine example runs, and its mixture finds the cultivars."""

import runpy
import sys
from pathlib import Path

import numpy as np


def test_the_example(tmp_path, monkeypatch, capsys):
    script = Path(__file__).parents[2] / "examples" / "wine_mixture.py"
    monkeypatch.setattr(sys, "argv", [str(script), "--plot", str(tmp_path / "wine.png")])
    runpy.run_path(str(script), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()[-3:]
    table = np.array([line.partition("[")[2].strip("]").split() for line in lines], dtype=int)
    assert sorted(table.argmax(axis=1)) == [0, 1, 2]
    assert table.max(axis=1).sum() > 0.75 * table.sum()
    assert (tmp_path / "wine.png").stat().st_size > 10_000
