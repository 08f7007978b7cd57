"""Intervals by Feldman and Cousins' ordering, with the nuisance parameters profiled."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from batjax.densities import PosteriorDensity
from batjax.errors import ConvergenceError
from batjax.execution import Executor
from batjax.frequentist._analysis import Session, session
from batjax.frequentist._counting import tail
from batjax.frequentist._crossings import Crossing
from batjax.frequentist._profile import Profile, free_fit
from batjax.frequentist.fits import Simulate, holding
from batjax.frequentist.toys import Scan, Test, Toys
from batjax.numerics import Seed
from batjax.samples import Result, check_level

# The places at which a finite range is searched for further pieces of the interval.
_PLACES = 25
# Values are tested up to a statistic so far above the asymptotic critical one, and further only
# while they are accepted.
_MARGIN = 5.0
_MOST_ROUNDS, _MOST_STEPS = 40, 200


def _rough(profile: Profile, value: float) -> float:
    """The statistic far from the best fit, where a fit need not end on a sound maximum."""
    try:
        return profile.statistic(value)
    except ConvergenceError as error:
        if error.result is None:
            raise
        return 2 * (error.result.value - profile.best.value)


def _outward(profile: Profile, end: float, most: float) -> list[float]:
    """Values from the estimate towards `end`, each a little over half a standard error further."""
    value, root, found = profile.estimate, 0.0, list[float]()
    step = 0.6 * profile.fitter.scale(profile.best.x, profile.bounds, profile.at)
    for _ in range(_MOST_STEPS):
        if value == end or root**2 > most:
            return found
        trial = end if step >= abs(end - value) else value + np.copysign(step, end - value)
        rise = np.sqrt(max(_rough(profile, trial), 0.0)) - root
        # At a wall, where the likelihood drops to zero, no step is short enough.
        is_short = step < 1e-9 * abs(trial)
        if rise > 1.0 and not is_short:
            step = abs(trial - value) * max(0.6 / rise, 0.1)
        elif abs(rise) < 0.25 and trial != end and step < profile.fitter.unit[profile.at] / 4:
            step *= 2
        else:
            value, root = trial, root + rise
            found.append(value)
            step *= np.clip(0.6 / max(abs(rise), 0.1), 1.0, 2.0)
    raise ConvergenceError(
        f"The likelihood does not fall off as {profile.label!r} goes to {value:.3g}, so its "
        "interval has no end. Give it a finite range."
    )


def _places(
    profile: Profile, ends: tuple[float, float], most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Values that bracket every piece of the interval, and the statistic at each."""
    even = (
        np.linspace(*ends, _PLACES)
        if np.isfinite(ends).all()
        else np.array(ends)[np.isfinite(ends)]
    )
    for value in even:
        _rough(profile, value)
    near = [profile.estimate, *(x for end in ends for x in _outward(profile, end, most))]
    x = np.unique([*near, *even[(even < min(near)) | (even > max(near))]])
    t = np.array([_rough(profile, value) for value in x])
    # A dip in the profile may hold a narrow piece between two places.
    padded = np.r_[np.inf, t, np.inf]
    for value in x[(t < padded[:-2]) & (t < padded[2:]) & ((x < min(near)) | (x > max(near)))]:
        start = np.where(np.arange(len(profile.best.x)) == profile.at, value, profile.best.x)
        try:
            dip = profile.fitter.local([start], profile.bounds)
        except ConvergenceError:
            continue
        x = np.union1d(x, profile.fitter.experiment.parameters.wrapped(dip.x)[profile.at])
    return x, np.array([_rough(profile, value) for value in x])


def _asymptotic_p(profile: Profile, value: float) -> float:
    """From the distribution of t̃ (Cowan, Cranmer, Gross and Vitells, 2011), with two bounds."""
    t, p, at = _rough(profile, value), 0.0, profile.at
    if t <= 0 or t == np.inf:
        return float(t <= 0)
    for end in profile.bounds[:, at]:
        # The distance to the bound in standard errors, as a parabola would have it.
        distance = np.inf
        if profile.estimate == end:
            step = 1e-6 * profile.fitter.unit
            slope = profile.fitter.gradients(profile.best.x[None], profile.bounds, step)[0, at]
            distance = np.sqrt(max(t - 2 * slope * (value - end), 0.0))
        elif np.isfinite(end):
            same_side = (value - profile.estimate) * (end - profile.estimate) > 0
            root = np.sqrt(max(_rough(profile, end), 0.0))
            distance = abs(root - np.sqrt(t)) if same_side else root + np.sqrt(t)
            # Beyond another maximum the profile is no parabola, and the bound is far.
            distance = np.inf if same_side and root < np.sqrt(t) else distance
        if distance**2 >= t:
            p += ndtr(-np.sqrt(t))
        elif distance > 0:
            p += ndtr(-(t + distance**2) / (2 * distance))
    return float(p)


def _pieces(
    x: np.ndarray, accepted: np.ndarray, crossings: Sequence[float]
) -> list[tuple[float, float]]:
    edges = [float(y) for y in (*x[:1][accepted[:1]], *crossings, *x[-1:][accepted[-1:]])]
    return list(zip(edges[::2], edges[1::2], strict=True))


def _asymptotic(profile: Profile, x: np.ndarray, level: float) -> tuple[Any, dict[str, Any]]:
    def excess(value: float) -> float:
        return _asymptotic_p(profile, value) - (1 - level)

    for _ in range(_MOST_ROUNDS):
        accepted = (p := np.array(list(map(excess, x))) + (1 - level)) > 1 - level
        crossings = [
            brentq(excess, x[i], x[i + 1], xtol=1e-7 * (x[i + 1] - x[i]))
            for i in np.flatnonzero(np.diff(accepted))
        ]
        if not any(map(profile.finds_branch, crossings)):
            break
    pieces = _pieces(x, accepted, crossings)
    return pieces, {"errors": [(0.0, 0.0)] * len(pieces), "values": x, "p_values": p}


def _from_toys(
    profile: Profile,
    toys: Toys,
    scan: Scan | None,
    places: np.ndarray,
    chosen: np.ndarray,
    level: float,
) -> tuple[Any, dict[str, Any]]:
    """`chosen` are the `places` to start with."""
    points, wanted = dict[float, tuple[float, float]](), places[chosen].tolist()
    spacing = np.median(np.diff(places[chosen]))
    for _ in range(_MOST_ROUNDS):
        tests = {}
        for value in wanted:
            # No toy is needed where the data is impossible, or is fitted best.
            if 0 < (t := _rough(profile, value)) < 1e3:
                x = profile.settled(value).x
                tests[value] = Test("null", x, x, profile.holding(value), profile.bounds, scan)
            else:
                points[value] = float(t <= 0), 0.0
        stage = f"toys at {len(points) + len(tests)} values of {profile.label}"
        for value, fitted in zip(tests, toys.run(list(tests.values()), stage), strict=True):
            points[value] = tail(fitted.statistic, profile.statistic(value))
        x = np.array(sorted(points))
        p, errors = np.transpose([points[value] for value in x])
        accepted = p > 1 - level
        crossings = [
            Crossing.of(x, p, errors, int(i), 1 - level, spacing / 2)
            for i in np.flatnonzero(np.diff(accepted))
        ]
        wanted = [
            c.next_value
            for c in crossings
            if c.width > np.clip(2 * c.error, 0.01 * spacing, 0.3 * spacing)
        ]
        wanted = wanted or [value for c in crossings for value in c.probes]
        inside = np.isin(places, x[accepted])
        beside = np.r_[False, inside[:-1]] | np.r_[inside[1:], False]
        if not (
            wanted := wanted + [value for value in places[beside].tolist() if value not in points]
        ):
            break
    spread = _pieces(np.zeros(len(x)), accepted, [c.total_error for c in crossings])
    return _pieces(x, accepted, [c.value for c in crossings]), {
        "errors": spread,
        "values": x,
        "p_values": p,
    }


def _undefined_at(study: Session, at: int) -> tuple[float, np.ndarray]:
    """A value of the parameter that switches others off, and those."""
    own = study.parameters.columns
    for value in dict.fromkeys([0.0, own.lower[at], own.upper[at]]):
        within = own.lower[at] <= value <= own.upper[at] and np.isfinite(value)
        if within and len(found := study.undefined(holding(study.parameters.limits, at, value))):
            return value, found
    return np.nan, np.zeros(0, int)


def feldman_cousins(
    posterior: PosteriorDensity,
    name: str,
    level: float = 0.9,
    *,
    toys: int | None = None,
    simulate: Simulate | None = None,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The values of `name` that the likelihood ratio accepts at `level`: a list of (lower, upper).

    The prior's bounds are the physical ones, so the interval turns into a limit by itself. It
    places its own test points, and draws `toys` at each, with the nuisance parameters at their best
    fit there. `.info["errors"]` has the Monte Carlo error of each end. The other arguments are
    those of `significance`.
    """
    level = check_level(level)
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    with session("feldman_cousins", posterior, toys, simulate, **options) as study:
        own, fitter, scan = study.parameters, study.fitter, None
        at, limits = own.one_of_interest(name), own.limits
        ends, most = (
            (own.columns.lower[at], own.columns.upper[at]),
            ndtri((1 - level) / 2) ** 2 + _MARGIN,
        )
        (off, undefined), best = _undefined_at(study, at), free_fit(fitter, [fitter.start], limits)
        if study.toys and len(undefined):
            scan = study.toys.scan(Profile(fitter, limits, at, best).held(off).x, undefined, [at])
            best = free_fit(fitter, [best.x], limits, scan)
        profile = Profile(fitter, limits, at, best, scan)
        # Far from that value, the others are as well defined as any.
        if not study.toys and len(undefined) and _rough(profile, off) < 25 + most:
            study.refuse_asymptotics(undefined, f"{name} = {off:g}")
        x, t = _places(profile, ends, most)
        if study.toys:
            near = np.convolve(t < most, np.ones(3))[1:-1] > 0
            dips = (t <= np.r_[t[1:], np.inf]) & (t < np.r_[np.inf, t[:-1]]) & (t < 25 + most)
            if (
                scan is None
                and np.isfinite(ends).all()
                and (dips.sum() > 1 or own.columns.periodic[at])
            ):
                scan = study.toys.scan(profile.best.x, np.array([at]))
            pieces, info = _from_toys(profile, study.toys, scan, x, near, level)
        else:
            pieces, info = _asymptotic(profile, x, level)
            lowest, highest = profile.held(pieces[0][0]), pieces[-1][1]
            study.doubts += study.few_events("The interval", lowest.x, [at], highest)
            across_seam = own.columns.periodic[at] and pieces[0][0] == ends[0]
            if len(pieces) > 1 + across_seam:
                study.doubts.append(
                    f"The likelihood has several maxima in {name!r}, for which the asymptotic "
                    "formula does not hold. Pass toys=."
                )
        for value in (pieces[0][0], pieces[-1][1]):
            if value in x[[0, -1]] and value not in ends:
                raise ConvergenceError(f"The interval of {name!r} has no end up to {value:.4g}.")
        study.doubts += study.model_doubts(profile.best)
        return study.result(
            pieces, name=name, level=level, best_fit=study.point(profile.best.x), **info
        )
