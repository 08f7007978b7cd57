"""Normal components that are refitted to weighted points, and split where one does not serve."""

from typing import NamedTuple

import numpy as np

from batjax.densities import Space
from batjax.exploration.shape import (
    Frame,
    Proposal,
    circles,
    in_blocks,
    kish_size,
    residuals,
    spanned,
)

# A point counts for a component whose responsibility for it exceeds this.
_LEAST_RESPONSIBILITY = 0.01
# A split has to gain so much log-likelihood for each number that it adds, and for each point.
_PENALTY, _LEAST_GAIN = 1.3, 0.04
_SPLIT_ITERATIONS, _MOST_SPLIT_ROWS = 5, 3000


class Components(NamedTuple):
    # Of the proposal, and of the posterior as far as is known.
    share: np.ndarray
    log_mass: np.ndarray
    mean: np.ndarray
    root: np.ndarray
    # The step size of local steps in each one's metric.
    log_step: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Components":
        return Components(*(x[chosen] for x in self))

    def joined(self, *others: "Components") -> "Components":
        return Components(*map(np.concatenate, zip(self, *others, strict=True)))

    def responsibilities(self, periodic: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(component, row)."""
        heights = np.log(self.share) - np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)
        parts = []
        for squared in in_blocks(self.mean, circles.inverted(self.root), periodic, y.T):
            terms = heights[:, None] - 0.5 * squared
            terms = np.exp(np.maximum(terms - terms.max(axis=0), -40), dtype=np.float32)
            parts.append(terms / terms.sum(axis=0))
        return np.hstack(parts)


class Cloud(NamedTuple):
    """Rows to fit to: weighted draws first, and then points that have a fixed worth each."""

    y: np.ndarray
    # Of the draws, relative to the mean weight, and divided by their number.
    log_weight: np.ndarray
    # Of the other points, in independent draws.
    worth: np.ndarray


def _worth(cloud: Cloud, rows: np.ndarray, responsibility: np.ndarray) -> tuple[np.ndarray, float]:
    """What each of one component's rows is worth in independent draws, and the draws' mass.

    The draws are compared among themselves, so a light component is fitted as well as a heavy one.
    """
    count = np.searchsorted(rows, len(cloud.log_weight))
    others = responsibility[count:] * cloud.worth[rows[count:] - len(cloud.log_weight)]
    if not count:
        return others, -np.inf
    log_weight = cloud.log_weight[rows[:count]]
    weight = responsibility[:count] * np.exp(log_weight - log_weight.max())
    log_mass = log_weight.max() + np.log(weight.sum())
    weight = np.minimum(weight, weight.sum() / count**0.5)
    return np.append(weight * kish_size(weight) / weight.sum(), others), log_mass


def _shrunk_moments(white: np.ndarray, worth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a covariance, moved from the standard ones as far as exceeds their noise.

    That is the rule of James and Stein. It leaves a good Laplace approximation as it is.
    """
    ndim, size = len(white), worth.sum()
    mean = white @ worth / size
    deviation = white - mean[:, None]
    excess = (deviation * worth) @ deviation.T / size - np.eye(ndim)
    most, spread = size / (size + ndim + 1), max(1.0, 1 + np.trace(excess) / ndim)
    noise = np.array([1, (ndim + 1) * spread]) * ndim * spread / size
    moved, changed = np.clip(
        1 - noise / (np.array([mean @ mean, np.sum(excess**2)]) + 1e-30), 0, most
    )
    left = (1 - moved) * mean
    return moved * mean, np.eye(ndim) + changed * (excess + np.outer(left, left))


def _first_halves(x: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Three ways to part standardised columns: across a bend, across a gap, and by radius."""
    radii = (x * x).sum(axis=0)
    across_gap = np.linalg.eigh((x * (share * radii)) @ x.T)[1][:, 0]
    # The direction along which the covariance changes most, by power iteration.
    along = x @ (share * radii) + across_gap
    for _ in range(4):
        change = (x * (share * (along @ x))) @ x.T
        along = x @ (share * ((change @ x) * x).sum(axis=0))
        along /= np.linalg.norm(along) + 1e-30
    radial = (radii - share @ radii) / (2 * len(x)) ** 0.5
    return 0.5 + 0.5 * np.tanh(1.5 * np.array([along @ x, across_gap @ x, radial]))


def _split(white: np.ndarray, worth: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    """What the best two normals gain over one, beyond their price; their shares and moments."""
    ndim, size = len(white), worth.sum()
    stride = -(-len(worth) // max(_MOST_SPLIT_ROWS, 4 * ndim**2))
    white, share = white[:, ::stride], worth[::stride] / worth[::stride].sum()
    size, centre = min(size, kish_size(share)), white @ share
    x = white - centre[:, None]
    frame = np.linalg.cholesky((x * share) @ x.T + 1e-9 * np.eye(ndim))
    x = np.linalg.solve(frame, x)
    first = _first_halves(x, share)
    for turn in range(_SPLIT_ITERATIONS):
        weights = np.stack([first, 1 - first], axis=1) * share
        mass = weights.sum(axis=2) + 1e-12
        mean = weights @ x.T / mass[..., None]
        deviation = x - mean[..., None]
        scatter = (deviation * weights[:, :, None]) @ deviation.swapaxes(2, 3)
        # A half with few points leans on the whole.
        lean = 0.3 * (ndim + 2) / size
        covariance = (scatter + lean * np.eye(ndim)) / (mass + lean)[..., None, None]
        root = np.linalg.cholesky(covariance)
        volume = np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2)
        squared = ((np.linalg.inv(root) @ deviation) ** 2).sum(axis=2)
        terms = (np.log(mass) - volume)[..., None] - 0.5 * squared
        total = np.logaddexp(terms[:, 0], terms[:, 1])
        best = np.argmax(gains := total @ share + ndim / 2)
        first = np.exp(terms[:, 0] - total)[[best] if turn else slice(None)]
    halves = mass[0], centre + mean[0] @ frame.T, frame @ root[0]
    return size * (gains[0] - _LEAST_GAIN) - _PENALTY * (ndim + 1) * (ndim + 2) / 2, halves


def refitted(
    components: Components, periodic: np.ndarray, cloud: Cloud, room: int
) -> tuple[Components, np.ndarray]:
    """One step of EM, with up to `room` splits; and the worth of the other points in each.

    The shares are left for the caller to set.
    """
    ndim, inverse = len(periodic), circles.inverted(components.root)
    kept, splits = [], {}
    for index, responsibility in enumerate(components.responsibilities(periodic, cloud.y)):
        one = components.rows(np.array([index]))
        rows = np.flatnonzero(responsibility > _LEAST_RESPONSIBILITY)
        worth, log_mass = _worth(cloud, rows, responsibility[rows].astype(float))
        visits = worth[rows >= len(cloud.log_weight)].sum()
        if not worth.sum() > 0:
            kept.append((one._replace(log_mass=one.log_mass - 1), np.zeros(1)))
            continue
        white = residuals(one.mean, inverse[index][None], periodic, cloud.y[rows].T)[0]
        mean, covariance = _shrunk_moments(white, worth)
        gain = 0.0
        options: list[tuple[np.ndarray, ...]] = [
            (np.ones(1), mean[None], np.linalg.cholesky(covariance)[None])
        ]
        if room > 0 and worth.sum() > 4 * (ndim + 2) + ndim**2 / 2:
            gain, halves = _split(white, worth)
            options.append(halves)
        found = [
            (
                Components(
                    one.share * part,
                    log_mass + np.log(part),
                    one.mean + offsets @ one.root[0].T,
                    one.root @ roots,
                    np.resize(one.log_step, len(part)),
                ),
                visits * part,
            )
            for part, offsets, roots in options
        ]
        kept.append(found[0])
        if gain > 0:
            splits[index] = gain, found[1]
    for index in sorted(splits, key=lambda index: -splits[index][0])[:room]:
        kept[index] = splits[index][1]
    parts, visited = zip(*kept, strict=True)
    new = Components.joined(*parts)
    mean = np.where(periodic, new.mean % 1, new.mean)
    return new._replace(mean=mean, root=circles.triangular(new.root, periodic)), np.hstack(visited)


def _spanning(periodic: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Components:
    """One component with the moments of these rows. Its mass is unknown."""
    share = weight / weight.sum()
    angle = np.angle(share @ np.exp(2j * np.pi * y * periodic)) / (2 * np.pi)
    origin = np.where(periodic, angle, y[share.argmax()])
    offset = y - origin - np.rint(y - origin) * periodic
    centre = share @ offset
    columns = (offset - centre).T * np.sqrt(share)
    # Few points span only a part of the space.
    padding = (
        np.linalg.norm(columns, axis=1) * np.clip(len(centre) / kish_size(share), 1e-3, 1) ** 2
    )
    padding = np.maximum(padding, np.spacing(abs(origin)))
    root = circles.triangular(np.hstack([columns, np.diag(padding)]), periodic)
    return Components(
        np.ones(1), np.full(1, -np.inf), (origin + centre)[None], root[None], np.zeros(1)
    )


def grown(periodic: np.ndarray, y: np.ndarray, worth: np.ndarray, most: int) -> Components:
    """Up to `most` components for rows of this `worth`, by splitting one that spans them all."""
    components, cloud, idle = _spanning(periodic, y, worth), Cloud(y, np.zeros(0), worth), 0
    while idle < 2:
        before = len(components.share)
        components, visits = refitted(components, periodic, cloud, most - before)
        share = (visits + 0.1) / (visits + 0.1).sum()
        components = components._replace(share=share, log_mass=np.log(share))
        idle += len(share) == before
    return components


def fitted_proposal(space: Space, z: np.ndarray, worth: np.ndarray, most: int) -> Proposal:
    """For rows of this `worth` alone, in a space whose seams lie far from them."""
    plain = np.zeros(space.ndim, bool)
    components = grown(plain, z, worth, most)
    return spanned(Frame.of(space), plain, components.share, components.mean, components.root)
