"""Which components of a proposal make up one mode: those that no valley parts."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.mixture._refiner import Trial
from batjax.exploration.search import Landscape, Summits
from batjax.exploration.shape import circles

# Two parts are one mode if they share this much of the lighter one's mass; or the lesser share,
# and the way from one to the other dips less than this below the lower summit.
_MUCH_SHARED, _SHARED, _VALLEY = 0.15, 0.005, 3.0
_NEIGHBOURS, _MOST_ROWS = 6, 8000
_ALONG = np.array([0.25, 0.5, 0.75])[:, None, None]


class Modes(NamedTuple):
    # The highest known point of each, in the space's coordinates.
    position: np.ndarray
    # The mode that each of the proposal's components belongs to.
    of_component: np.ndarray


def _by_valleys(
    landscape: Landscape, overlap: np.ndarray, tops: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Joins neighbours in the order of the passes between their `tops`, from the highest down."""
    labels, mass = np.arange(len(tops)), overlap.sum(axis=1)
    closeness = overlap * (1 - np.eye(len(mass))) / (np.minimum.outer(mass, mass) + 1e-300)
    nearest = np.sort(closeness, axis=1)[:, -min(_NEIGHBOURS, len(mass))]
    is_near = closeness >= np.maximum(nearest, _SHARED)
    first, second = np.nonzero(np.triu(is_near | is_near.T))
    way = tops[first] + _ALONG * landscape.difference(tops[second], tops[first])
    between = landscape.values(way.reshape(-1, landscape.ndim)).reshape(len(_ALONG), -1)
    passes = np.vstack([between, heights[first], heights[second]]).min(axis=0)
    for pair in np.argsort(-passes, kind="stable"):
        low, high = sorted(labels[[first[pair], second[pair]]], key=lambda label: heights[label])
        if passes[pair] > heights[low] - _VALLEY:
            labels[labels == low] = high
    return labels


def _by_overlap(overlap: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Joins the closest pair in turn, so that a light bridge does not tie two heavy ends.

    That follows a ring or a shell, where any straight way leaves the ridge.
    """
    while True:
        members = np.unique(labels)[:, None] == labels
        shared = members @ overlap @ members.T
        mass = shared.sum(axis=1)
        closeness = shared * (1 - np.eye(len(mass))) / (np.minimum.outer(mass, mass) + 1e-300)
        kept, joined = np.unravel_index(closeness.argmax(), closeness.shape)
        if not closeness[kept, joined] > _MUCH_SHARED:
            return labels
        labels = np.where(members[joined], labels[members[kept]][0], labels)


@np.errstate(all="ignore")
def modes_of(landscape: Landscape, trial: Trial, summits: Summits) -> Modes:
    components, periodic, offers = trial.components, landscape.periodic, trial.offers
    rows = np.flatnonzero(offers.log_weight > -np.inf)[:_MOST_ROWS]
    y, weight = landscape.from_space(offers.z[rows]), np.exp(offers.log_weight[rows] - trial.log_z)
    shared = components.responsibilities(periodic, y) * np.sqrt(np.minimum(weight, 10))
    logp = offers.logp[rows] - circles.log_slopes(periodic, offers.z[rows]).sum(axis=1)
    count, y = len(components.share), np.vstack([components.mean, summits.y, y])
    logp = np.concatenate([landscape.values(components.mean), summits.logp, logp])
    owner = components.responsibilities(periodic, y).argmax(axis=0)
    owner[:count] = np.arange(count)
    best = np.array([np.where(owner == k, logp, -np.inf).argmax() for k in range(count)])
    overlap = (shared @ shared.T).astype(float)
    labels = _by_overlap(overlap, _by_valleys(landscape, overlap, y[best], logp[best]))
    # A part that holds no summit is the flank or the base of the nearest one that does.
    peaked = np.isin(labels, labels[owner[count : count + len(summits.y)]])
    if peaked.any() and not peaked.all():
        hosts = components.rows(peaked).responsibilities(periodic, y[best[~peaked]]).argmax(axis=0)
        for label, host in zip(labels[~peaked], labels[peaked][hosts], strict=True):
            labels[labels == label] = host
    names, of_component = np.unique(labels, return_inverse=True)
    tops = [best[np.where(labels == name, logp[best], -np.inf).argmax()] for name in names]
    return Modes(landscape.to_space(y[tops]), of_component)
