"""Simulation-based calibration (Talts et al., 2018): fitting data whose truth is known."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import numpy as np

from batjax.densities import Point, PosteriorDensity, PriorToGaussian, Space, require_proper
from batjax.errors import ConvergenceError, ModelError, warn
from batjax.execution import Executor, Run
from batjax.numerics import Seed, Stream
from batjax.protocols import Sampler
from batjax.samples import DensitySampleVector, Result
from batjax.staging import float_dtype, usable_jax
from batjax.validation import arguments_of, require, require_count
from batjax.verbs._main import Path
from batjax.verbs._resuming import open_run
from batjax.verbs.batch._batch import doubts, each_fit, prepare
from batjax.verbs.batch._calibration import Calibration, Details
from batjax.verbs.batch._data import check_takes_data, split_datasets
from batjax.verbs.batch._simulator import Simulator

_FEWEST_DATASETS = 10


def _compiled_if_possible(draw: Callable[..., Any], *first: Any) -> Callable[..., Any]:
    """Compiled code would freeze any other source of randomness, so it has to prove itself."""
    plain, compiled = draw(*first), jax.jit(draw)
    try:
        pairs = zip(jax.tree.leaves(plain), jax.tree.leaves(compiled(*first)), strict=True)
        return compiled if all(np.allclose(*pair, atol=0) for pair in pairs) else draw
    except Exception:
        # The plain call has just worked, so this is only code that JAX cannot trace.
        return draw


def _simulate_all(simulate: Any, truths: list[Point], words: np.ndarray) -> list[Any]:
    draw = Simulator(simulate)
    chosen = draw if draw.takes_generator else _compiled_if_possible(draw, words[0], truths[0])
    return list(map(chosen, words, truths))


def _ranks(
    samples: DensitySampleVector, space: Space, truth: Point, z: np.ndarray, spin: np.ndarray
) -> np.ndarray:
    """Of each number and of the log-density. Ties, as of discrete values, are broken by `spin`."""
    found = np.column_stack([space.layout.flatten(samples.v), samples.logd])
    logd = space.value.map(z[None], width=1) + space.point_map.map(z[None], width=1)[1]
    true = np.append(space.layout.flatten(truth), logd)
    # The same point may come with another rounding.
    rounding = 16 * np.finfo(float_dtype()).eps * np.nan_to_num(np.abs(true), posinf=0)
    rounding[-1] = 16 * (rounding[-1] + np.finfo(float_dtype()).eps * (1 + z @ z))
    share = samples.weight / samples.weight.sum()
    below, up_to = share @ (found < true - rounding), share @ (found <= true + rounding)
    return np.clip(below + spin * (up_to - below), 0, 1)


def _prior_space(posterior: PosteriorDensity) -> Space:
    require_proper(posterior, "bat_calibrate")
    space = Space(posterior.prior, PriorToGaussian())
    if space.has_likelihood or not space.ndim:
        raise ModelError(
            "bat_calibrate draws true values from the prior, so that must be a dict or a "
            f"distribution with a free parameter; got {posterior.prior!r}."
        )
    return space


@usable_jax()
def bat_calibrate(
    posterior: PosteriorDensity,
    simulate: Callable[..., Any],
    algorithm: Sampler | None = None,
    *,
    ndatasets: int = 200,
    significance: float = 0.01,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: Path | None = None,
) -> Result:
    """Check that the posterior's intervals hold the truth as often as they claim.

    It draws `ndatasets` points `p` from the prior, makes a data set of each by `simulate(key, p)`,
    and samples their posteriors as `bat_batch` would. If the first argument of `simulate` is called
    `rng`, it is given a NumPy generator instead of a JAX key.

    `.result` is a `Calibration`, and `.info["truth"]` holds the points. A failed one also warns. A
    right model fails with a probability of at most `significance`. The other arguments are those of
    `bat_sample`.
    """
    check_takes_data(posterior, "bat_calibrate")
    given = arguments_of("bat_calibrate", ndatasets=ndatasets, significance=significance)
    require_count(given, "ndatasets", least=_FEWEST_DATASETS)
    require(given, "significance", above=0, below=1)
    plan, count = prepare("bat_sample", posterior, algorithm), given.ndatasets
    prior = _prior_space(posterior)
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    plan.algorithm, context = open_run("bat_calibrate", algorithm, options, given=True)
    try:
        stream: Stream = Run.of(context).stream
        z = stream.at("truth").normal((count, prior.ndim)).astype(float_dtype())
        v, layout = prior.points(z)[0], prior.layout
        truths = [layout.pack(x[row].copy() for x in layout.unpack(v)) for row in range(count)]
        words = stream.at("data").words_at(np.arange(count))
        fits = split_datasets(_simulate_all(simulate, truths, words), None, posterior)
        spins = stream.at("ties").uniform((count, layout.size + 1))
        ranks, infos = np.full(spins.shape, np.nan), {}
        with closing(each_fit(plan, fits, context)) as finished:
            # Only the ranks are kept, so memory does not grow with the samples.
            for fit, run in finished:
                infos[row := fit.number] = run.info
                if not run.info["failed"]:
                    space = Space(plan.density(fit), PriorToGaussian())
                    ranks[row] = _ranks(run.result, space, truths[row], z[row], spins[row])
    finally:
        Run.of(context).close()
    messages = [*doubts([infos[row] for row in range(count)]), *Run.of(context).warnings]
    if np.isnan(ranks).all():
        raise ConvergenceError(messages[0])
    constant = [
        label for name in prior.reference.constants for label in layout.select([name]).labels
    ]
    labels = [*layout.labels, "logd" if "logd" not in layout.labels else "log-density"]
    by_label = {x: rank for x, rank in zip(labels, ranks.T, strict=True) if x not in constant}
    calibration = Calibration(by_label, significance)
    if not calibration:
        messages.append(
            f"{Details.of(calibration).verdict}. The likelihood does not describe what simulate "
            "makes, or the sampler misses a part of the posterior. bat.plot.calibration shows how."
        )
    for message in messages:
        if message not in Run.of(context).announced:
            warn(message)
    info = {"truth": v, "warnings": tuple(messages)}
    return Result(calibration, algorithm, Run.of(context).seed, info, density=posterior)
