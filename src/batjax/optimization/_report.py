"""What `.info` says of a maximum."""

from typing import Any

import numpy as np

from batjax.densities import Point
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.optimization._chart import Chart
from batjax.optimization.climbing import Peak
from batjax.staging import float_dtype


class Report:
    """Turns flags of the coordinates into those of the user's numbers."""

    def __init__(self, chart: Chart) -> None:
        self._layout = layout = chart.space.layout
        self._varies = chart.box.lower < chart.box.upper
        # The name that each coordinate is reported under, and the numbers that it stands for.
        self._names: list[str] = []
        self._tied: set[str] = set()
        self.stands_for = np.zeros((layout.size, chart.size), bool)
        for name, at in chart.layout.slices.items():
            labels = layout.labels[layout.slices[name]]
            alike = len(labels) == at.stop - at.start
            self._tied |= set() if alike else {name}
            self._names += labels if alike else [name] * (at.stop - at.start)
            self.stands_for[layout.slices[name], at] = alike and np.eye(len(labels), dtype=bool)
        self.stands_for &= self._varies
        self._bounded = self._varies & ~chart.discrete

    def _tied_at_bound(self, name: str, errors: np.ndarray) -> np.ndarray:
        """The numbers of a tied entry, such as a simplex, that its pinned coordinates hold."""
        held, at = np.zeros(len(errors), bool), self._layout.slices[name]
        held[at] = errors[at] <= 1e-5 * errors[at].max()
        return held

    def rounded_to_bounds(self, entries: list[Any], info: dict[str, Any]) -> Point:
        """The point, with 0 for a tied number that its transform leaves a rounding error above."""
        if self._tied and info["at_bound"]:
            tiny, std = 1e3 * np.finfo(float_dtype()).eps, self._layout.unpack(info["std"])
            entries = [
                np.where(np.isnan(error) & (abs(x) < tiny), 0, x) if name in self._tied else x
                for name, x, error in zip(self._layout.names, entries, std, strict=True)
            ]
        return self._layout.pack(entries)

    def info(
        self, logd: float, distance: float, pinned: np.ndarray, cov: np.ndarray
    ) -> dict[str, Any]:
        """All but `std`."""
        at_bound, labels, errors = [], self._layout.labels, np.sqrt(cov.diagonal())
        for index in (pinned & self._bounded).nonzero()[0].tolist():
            names = [self._names[index]]
            if not self.stands_for[:, index].any():
                held = self._tied_at_bound(names[0], errors)
                cov = np.where(held[:, None] | held, np.nan, cov)
                names = [labels[i] for i in np.flatnonzero(held)] or names
            at_bound += names
        return {
            "logd": logd,
            "distance": distance,
            "at_bound": tuple(dict.fromkeys(at_bound)),
            "labels": labels,
            "cov": cov,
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
    info = {"converged": not peak.trouble} | report.info(peak.value, distance, at.pinned, cov)
    info["std"] = layout.unflatten(np.sqrt(np.diag(info["cov"])))
    return report.rounded_to_bounds([x[0].copy() for x in layout.unpack(points)], info), info
