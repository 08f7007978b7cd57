"""CLs at one signal strength, and the upper limit."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from batjax.densities import PosteriorDensity
from batjax.errors import ConvergenceError
from batjax.execution import Executor
from batjax.frequentist._analysis import Session, session
from batjax.frequentist._asymptotic import Asymptotics
from batjax.frequentist._counting import bound, tail
from batjax.frequentist._crossings import Crossing
from batjax.frequentist._results import BANDS, CLs
from batjax.frequentist.fits import Simulate
from batjax.frequentist.toys import Test, Toys
from batjax.numerics import Seed
from batjax.samples import Result, check_level

_MOST_ROUNDS, _CURVE_POINTS = 24, 21


class _Point(NamedTuple):
    """The observed CLs and then the five expected ones, with their errors."""

    cls: np.ndarray
    errors: np.ndarray
    # The observed statistic, and the share of background toys that reach each one.
    statistic: float
    backgrounds: np.ndarray


def _split(values: Sequence[float] | np.ndarray) -> CLs:
    return CLs(float(values[0]), np.array(values[1:]))


def _counted(signal: np.ndarray, background: np.ndarray, observed: float) -> _Point:
    def ratio(q: float) -> tuple[float, float, float, float]:
        (over, over_error), (under, under_error) = (
            tail(signal, q),
            tail(background, q, failed=False),
        )
        if not under:
            return np.nan, np.nan, np.nan, 0.0
        return min(over / under, 1.0), over_error / under, over * under_error / under**2, under

    rows = [ratio(observed)]
    for share in ndtr(BANDS):
        # The place of a band is uncertain too. It is tried three errors to either side, since
        # with discrete data it may jump to another count.
        reach = 3 * np.sqrt(share * (1 - share) / len(background))
        shares = np.clip([share, share - reach, share + reach], 0, 1)
        middle, *others = map(ratio, np.nanquantile(background, shares, method="inverted_cdf"))
        # It is the logarithm of CLs that is about linear in the signal strength.
        moved, own = np.array([other[0] for other in others]), middle[0]
        is_known = (moved > 0) & (own > 0)
        ratios = np.where(is_known, moved, 1.0) / np.where(is_known, own, 1.0)
        shift = np.where(is_known, own * abs(np.log(ratios)), abs(moved - own)).max() / 3
        rows.append((*middle[:2], np.hypot(middle[2], shift), middle[3]))
    value, first, second, under = np.transpose(rows)
    return _Point(value, np.hypot(first, second), observed, under)


class _FromToys:
    def __init__(self, study: Session, toys: Toys, fits: Asymptotics) -> None:
        self._study, self._toys, self._fits = study, toys, fits
        if len(fits.undefined):
            fits.scan = toys.scan(fits.background.x, fits.undefined, [fits.at])
        self.profile, self.points = (
            fits.on_data(),
            {0.0: _Point(np.ones(6), np.zeros(6), 0.0, np.ones(6))},
        )

    def test(self, values: Sequence[float]) -> list[np.ndarray]:
        """Adds these points, and gives the toys' statistics: signal and background in turn."""
        fits, tests = self._fits, []
        for mu in values:
            if (held := self.profile.settled(mu)).value == np.inf:
                raise ConvergenceError(
                    f"The likelihood is not defined with {fits.label!r} at {mu:.6g}."
                )
            # A fit that may not exceed mu gives q̃ as it is, and ends at once for an excess.
            free = fits.bounds.copy()
            free[1, fits.at] = mu
            for kind, truth in (("signal", held.x), ("background", fits.background.x)):
                tests.append(Test(kind, truth, held.x, self.profile.holding(mu), free, fits.scan))
        stage = f"toys at {fits.label} = " + ", ".join(f"{mu:.3g}" for mu in values)
        found = [fitted.statistic for fitted in self._toys.run(tests, stage)]
        for mu, signal, background in zip(values, found[::2], found[1::2], strict=True):
            self.points[mu] = point = _counted(signal, background, self.profile.one_sided(mu))
            if np.isnan(point.cls[0]):
                raise ConvergenceError(
                    f"With {fits.label} = {mu:.4g}, none of {len(signal)} background toys shows "
                    "such a deficit as the data, so CLs is 0 / 0. Raise toys, or check the model."
                )
        return found

    def curves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = np.array(sorted(self.points))
        return x, *(np.array([self.points[mu][k] for mu in x]) for k in (0, 1))  # type: ignore[return-value]

    def _crossings(self, level: float) -> list[Crossing | None]:
        """The last one of each curve; None if it has not fallen that far yet."""
        (x, cls, errors), found = self.curves(), list[Crossing | None]()
        for p, error in zip(cls.T, errors.T, strict=True):
            index = int(np.flatnonzero(p > 1 - level)[-1])
            is_last = index == len(x) - 1
            found.append(
                None if is_last else Crossing.of(x, p, error, index, 1 - level, 0.2 * x[index + 1])
            )
        return found

    def limit(self, level: float, guesses: Sequence[float]) -> list[Crossing]:
        wanted = [(mu, 0.05 * mu) for mu in guesses]
        for _ in range(_MOST_ROUNDS):
            values: list[float] = []
            for mu, spacing in wanted:
                values += [mu] * all(abs(mu - other) > spacing for other in values)
            self.test(sorted(values))
            crossings, wanted = self._crossings(level), []
            for number, own in enumerate(crossings):
                if own is None:
                    wanted.append((1.3 * max(self.points), 0.0))
                    continue
                # The observed limit is closed in on to its error, and the bands are interpolated.
                errors, least, most = (6, 0.05, 0.25) if number else (2, 0.004, 0.1)
                if own.width > np.clip(errors * own.error, least * own.high, most * own.high):
                    wanted.append((own.next_value, 0.2 * own.width))
            if not wanted:
                return [own for own in crossings if own]
        raise ConvergenceError(
            f"The toys give no limit on {self._fits.label!r} up to {max(self.points):.4g}. Can a "
            "free background stand in for the signal?"
        )

    def doubts(self, mu: float) -> list[str]:
        return self._study.model_doubts(self.profile.best, self.profile.held(mu))


def _fits_for(study: Session, name: str) -> Asymptotics:
    fits = Asymptotics(study, name)
    if not study.toys:
        study.refuse_asymptotics(fits.undefined, f"{name} = 0")
    return fits


def cls(
    posterior: PosteriorDensity,
    name: str,
    value: float,
    *,
    toys: int | None = None,
    simulate: Simulate | None = None,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """CLs of the signal strength `name` at `value`: `.observed`, and five `.expected`.

    The statistic is q̃, and the background is `name` = 0. `toys` are drawn with and without the
    signal, so many of each, and `.info["errors"]` has their Monte Carlo errors. The other arguments
    are those of `significance`.
    """
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise ValueError(f"value must be one finite number above 0, got {value!r}.")
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    with session("cls", posterior, toys, simulate, **options) as study:
        fits, mu = _fits_for(study, name), float(value)
        if not study.toys:
            found, profile = fits.cls(mu)
            study.doubts += fits.doubts(mu, profile)
            return study.result(found, statistic=profile.one_sided(mu), errors=_split(np.zeros(6)))
        runs = _FromToys(study, study.toys, fits)
        statistics = dict(zip(("signal", "background"), runs.test([mu]), strict=True))
        point, count = runs.points[mu], study.toys.count
        study.doubts += runs.doubts(mu)
        values = np.where(point.cls > 0, point.cls, np.minimum(bound(count) / point.backgrounds, 1))
        if not point.cls[0]:
            study.doubts.append(
                f"None of {count} signal toys reaches the observed statistic, so CLs is only a "
                f"bound: below {values[0]:.2g} at 95% confidence. Raise toys."
            )
        info = {
            "statistic": point.statistic,
            "statistics": statistics,
            "errors": _split(point.errors),
        }
        return study.result(_split(values), **info, is_bound=tuple((point.cls == 0).tolist()))


def _toy_limit(
    study: Session, toys: Toys, fits: Asymptotics, level: float
) -> tuple[CLs, dict[str, Any]]:
    runs = _FromToys(study, toys, fits)
    guess = fits.limit(level, rtol=1e-3)[0]
    # Rounded, the points are the same on another machine, which can then resume from a checkpoint.
    crossings = runs.limit(level, [float(f"{mu:.3g}") for mu in (guess.observed, *guess.expected)])
    point = runs.points[crossings[0].high]
    study.doubts += runs.doubts(crossings[0].high)
    if (least := toys.count * (1 - level) * point.backgrounds.min()) < 1:
        which = "observed" if point.backgrounds.argmin() == 0 else "lowest expected"
        study.doubts.append(
            f"The {which} limit rests on less than one signal toy, and so is too low. It needs at "
            f"least toys={toys.count / least:.0f}."
        )
    x, values, _ = runs.curves()
    errors = [crossings[0].total_error, *(own.error for own in crossings[1:])]
    info = {
        "errors": _split(errors),
        "values": x,
        "observed": values[:, 0],
        "expected": values[:, 1:],
    }
    return _split([own.value for own in crossings]), info


def cls_limit(
    posterior: PosteriorDensity,
    name: str,
    level: float = 0.95,
    *,
    toys: int | None = None,
    simulate: Simulate | None = None,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The upper limit on `name`, where CLs falls to `1 - level`: `.observed` and five `.expected`.

    It places its own test points, and draws `toys` with and without the signal at each.
    `.info["errors"]` has the limits' Monte Carlo errors. An asymptotic limit of a plain function
    needs `simulate` too, for its Asimov data. The other arguments are those of `significance`.
    """
    level = check_level(level)
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    with session("cls_limit", posterior, toys, simulate, **options) as study:
        fits = _fits_for(study, name)
        if study.toys:
            found, info = _toy_limit(study, study.toys, fits, level)
        else:
            (found, profile), asimov = fits.limit(level), fits.on_asimov()
            study.doubts += fits.doubts(found.observed, profile)
            x = np.linspace(0, max(found.observed, found.expected[-1]), _CURVE_POINTS)
            observed, expected = map(
                np.array, zip(*(fits.estimate(mu, profile, asimov) for mu in x), strict=True)
            )
            info = {
                "errors": _split(np.zeros(6)),
                "values": x,
                "observed": observed,
                "expected": expected,
            }
        if found.observed > (upper := study.parameters.columns.upper[fits.at]):
            study.doubts.append(
                f"The limit on {name!r}, {found.observed:.4g}, lies beyond its bound of {upper:g}. "
                "If that bound is physical, nothing is excluded; if not, widen it."
            )
        return study.result(found, name=name, level=level, **info)
