"""Which components of a proposal make up one mode: those that share their points."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.mixture._refiner import Trial
from batjax.exploration.search import Landscape, Summits
from batjax.exploration.shape import circles

# Two parts are separate modes if they share less than this of the lighter one's mass. Two like
# normals do so from a distance of about six widths.
_SHARED = 0.002
_MOST_ROWS = 8000


class Modes(NamedTuple):
    # The highest known point of each, in the space's coordinates.
    position: np.ndarray
    # The mode that each of the proposal's components belongs to.
    of_component: np.ndarray


def _clusters(overlap: np.ndarray) -> np.ndarray:
    """Joins the closest pair in turn, so that a light bridge does not tie two heavy ends."""
    labels, mass, overlap = np.arange(len(overlap)), overlap.sum(axis=1), overlap.copy()
    while True:
        np.fill_diagonal(overlap, 0)
        closeness = overlap / (np.minimum.outer(mass, mass) + 1e-300)
        kept, joined = np.unravel_index(closeness.argmax(), closeness.shape)
        if not closeness[kept, joined] > _SHARED:
            return labels
        labels[labels == joined], mass[kept] = kept, mass[kept] + mass[joined]
        overlap[kept] += overlap[joined]
        overlap[:, kept], overlap[joined], overlap[:, joined] = overlap[kept], 0, 0


@np.errstate(all="ignore")
def modes_of(landscape: Landscape, trial: Trial, summits: Summits) -> Modes:
    components, periodic, offers = trial.components, landscape.periodic, trial.offers
    rows = np.flatnonzero(offers.log_weight > -np.inf)[:_MOST_ROWS]
    y, weight = landscape.from_space(offers.z[rows]), np.exp(offers.log_weight[rows] - trial.log_z)
    shared = components.responsibilities(periodic, y) * np.sqrt(np.minimum(weight, 10))
    labels = _clusters((shared @ shared.T).astype(float))
    logp = offers.logp[rows] - circles.log_slopes(periodic, offers.z[rows]).sum(axis=1)
    y, logp = np.vstack([summits.y, y]), np.append(summits.logp, logp)
    owner = labels[components.responsibilities(periodic, y).argmax(axis=0)]
    # A part that holds no summit is the flank or the base of the nearest one that does.
    peaked = np.isin(labels, owner[: len(summits.y)])
    if peaked.any() and not peaked.all():
        hosts = components.rows(peaked).responsibilities(periodic, components.mean[~peaked])
        for label, host in zip(labels[~peaked], labels[peaked][hosts.argmax(axis=0)], strict=True):
            labels[labels == label], owner[owner == label] = host, host
    names, of_component = np.unique(labels, return_inverse=True)
    tops = [
        y[np.where(owner == name, logp, -np.inf).argmax()]
        if name in owner
        else components.mean[labels == name][0]
        for name in names
    ]
    return Modes(landscape.to_space(np.array(tops)), of_component)
