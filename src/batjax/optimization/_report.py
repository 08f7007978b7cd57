"""What `.info` says of a maximum."""

from typing import Any

import numpy as np

from batjax.densities import Point
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.optimization._chart import Chart
from batjax.optimization.climbing import Peak


class Report:
    """Turns flags of the coordinates into those of the user's numbers."""

    def __init__(self, chart: Chart) -> None:
        self._layout = layout = chart.space.layout
        self._varies = chart.box.lower < chart.box.upper
        # The name that each coordinate is reported under, and the numbers that it stands for.
        self._names: list[str] = []
        self.stands_for = np.zeros((layout.size, chart.size), bool)
        for name, at in chart.layout.slices.items():
            labels = layout.labels[layout.slices[name]]
            alike = len(labels) == at.stop - at.start
            self._names += labels if alike else [name] * (at.stop - at.start)
            self.stands_for[layout.slices[name], at] = alike and np.eye(len(labels), dtype=bool)
        self.stands_for &= self._varies
        self._bounded = self._varies & ~chart.discrete

    def info(
        self, logd: float, distance: float, pinned: np.ndarray, cov: np.ndarray, std: Point
    ) -> dict[str, Any]:
        at_bound = (pinned & self._bounded).nonzero()[0].tolist()
        return {
            "logd": logd,
            "distance": distance,
            "at_bound": tuple(dict.fromkeys(self._names[i] for i in at_bound)),
            "labels": self._layout.labels,
            "cov": cov,
            "std": std,
        }


def covariance(frame: Array, jacobian: Array, undefined: Array) -> Array:
    """The gradient vanishes at a maximum, so the covariance follows the Jacobian alone."""
    steps = frame @ xp.where(xp.isfinite(jacobian), jacobian, 0.0).T
    return xp.where(undefined[:, None] | undefined, np.nan, steps.T @ steps)


def describe(chart: Chart, peak: Peak) -> tuple[Point, dict[str, Any]]:
    layout, report, at = chart.space.layout, Report(chart), peak.at
    points, jacobians = chart.points(chart.on_bounds(at.x, at.pinned)[None])
    no_covariance = np.any(peak.blind & at.frame.any(axis=0)) or bool(peak.trouble)
    undefined = np.array(report.stands_for[:, peak.blind].any(axis=1) | no_covariance)
    for name in chart.space.discrete:
        undefined[layout.slices[name]] = True
    with np.errstate(all="ignore"):
        cov, distance = covariance(at.frame, jacobians[0], undefined), float(at.promise)
    std = layout.unflatten(np.sqrt(np.diag(cov)))
    info = {"converged": not peak.trouble} | report.info(peak.value, distance, at.pinned, cov, std)
    return layout.pack(column[0].copy() for column in layout.unpack(points)), info
