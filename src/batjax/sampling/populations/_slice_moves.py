"""Moving a population by BlackJAX's slice kernel, along the principal axes of its cloud."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Space
from batjax.numerics import Stream, as_key
from batjax.sampling._integrand import FAR_OUT, Integrand
from batjax.staging import (
    QuickJit,
    Staged,
    float_dtype,
    on_accelerator,
    on_each_device,
    place,
)

# In standard deviations along an axis: the bracket that suits a normal.
FIRST_WIDTH = 6.0
_WIDEST_GROUP = 128
# A group waits for its slowest member, so a step gives up early. The first sweep is patient,
# for the sake of modes much narrower than the rest.
_TRIES, _PATIENT_TRIES = 4, 16
_IDEAL_TRIES = 1.9


class _Walker(NamedTuple):
    position: Any
    logdensity: Any
    logl: Any


class Level(NamedTuple):
    """The target of a move: the prior times the likelihood to the power `beta`, above `floor`."""

    beta: Any
    floor: Any


class Moved(NamedTuple):
    position: np.ndarray
    logl: np.ndarray
    widths: np.ndarray


def _bracket(key: jax.Array, in_slice: Any, width: Any, max_expansions: Any) -> tuple[Any, ...]:
    """A bracket of fixed width. Stepping out would triple the evaluations and the compiling."""
    left = -width * jax.random.uniform(key)
    return left, left + width, 0, lambda t: True


def _sweep_group(
    likelihood: Staged, group: Any, axes: jax.Array, level: Level, nsweeps: jax.Array
) -> Any:
    from blackjax.mcmc import slice as slice_sampling

    log_likelihood, ndim = likelihood.bind(), len(axes)

    def walker_at(z: jax.Array, logl: jax.Array) -> _Walker:
        # The kernel is made to accept NaN and +inf, which is how they come to light.
        logdensity = level.beta * logl - 0.5 * jnp.sum(z * z)
        return _Walker(z, jnp.where(logl < jnp.inf, logdensity, jnp.inf), logl)

    def step(index: jax.Array, key: jax.Array, walker: _Walker, fault: _Walker) -> Any:
        def along(t: jax.Array) -> tuple[_Walker, jax.Array]:
            z = walker.position + t * axes[index % ndim]
            logl = log_likelihood(z)
            remote = jnp.sum(z * z) - jnp.sum(walker.position**2) > FAR_OUT**2
            return walker_at(z, logl), jnp.where(logl < jnp.inf, logl > level.floor, ~remote)

        tries = jnp.where(index < ndim, _PATIENT_TRIES, _TRIES)
        kernel = slice_sampling.build_kernel(_bracket, max_shrinkage=tries)
        new, info = kernel(jax.random.fold_in(key, index), walker, None, lambda *_: along)
        sound = new.logl < jnp.inf
        walker = jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, walker)
        keep = sound | (fault.logl == jnp.inf)
        fault = jax.tree.map(lambda a, b: jnp.where(keep, a, b), fault, new)
        return walker, fault, info.num_shrink

    position, logl, words = group
    keys, walkers = as_key(words), jax.vmap(walker_at)(position, logl)

    def advance(index: jax.Array, carry: Any) -> Any:
        *states, tried, evaluations = carry
        *states, tries = jax.vmap(step, (None, 0, 0, 0))(index, keys, *states)
        tried = tried.at[index % ndim].add(jnp.minimum(tries, _TRIES).mean(dtype=tried.dtype))
        return *states, tried, evaluations + tries.max()

    start = walkers, walkers, jnp.zeros(ndim), jnp.zeros((), int)
    return jax.lax.fori_loop(0, nsweeps * ndim, advance, start)


@QuickJit
def _sweep_groups(likelihood: Staged, stacked: Any) -> Any:
    """One group for each device, along the leading axis."""

    def sweep(likelihood: Staged, stacked: Any) -> Any:
        swept = _sweep_group(likelihood, *jax.tree.map(lambda x: x[0], stacked))
        return jax.tree.map(lambda x: x[None], swept)

    ndevices = len(jax.tree.leaves(stacked)[0])
    return on_each_device(sweep, ndevices, (None, 0), 0)(likelihood, stacked)


def _run_groups(space: Space, tasks: list[Any]) -> list[Any]:
    ndevices, results = space.value.ndevices, []
    for first in range(0, len(tasks), ndevices):
        shares = [tasks[min(first + device, len(tasks) - 1)] for device in range(ndevices)]
        stacked = place(jax.tree.map(lambda *x: np.stack(x), *shares), ndevices, 0)
        swept = jax.device_get(_sweep_groups(place(space.value, ndevices), stacked))
        results += [jax.tree.map(lambda x, at=device: x[at], swept) for device in range(ndevices)]
    return results[: len(tasks)]


def principal_axes(position: np.ndarray) -> np.ndarray:
    """Rows of one standard deviation each. Separate modes stretch only a few of them."""
    centred = position - position.mean(axis=0)
    _, lengths, directions = np.linalg.svd(centred, full_matrices=False)
    return directions * (lengths / np.sqrt(len(position)))[:, None]


def _tasks(
    space: Space, start: Moved, axes: np.ndarray, level: Level, nsweeps: int, stream: Stream
) -> list[Any]:
    """Groups of one fixed width. The last is filled up with copies, which are dropped again."""
    count, width, dtype = len(start.logl), _group_width(space), float_dtype()
    brackets = (axes * start.widths[:, None]).astype(dtype)
    shared = brackets, Level(*map(dtype.type, level)), np.int32(nsweeps)
    position, logl = start.position.astype(dtype), start.logl.astype(dtype)
    groups = np.arange(-(-count // width) * width).reshape(-1, width) % count
    words = stream.words_at(np.arange(count))
    return [((position[rows], logl[rows], words[rows]), *shared) for rows in groups]


def _group_width(space: Space) -> int:
    return min(space.value.batch_width, _WIDEST_GROUP * (8 if on_accelerator() else 1))


def most_evaluations(space: Space, count: int, nsweeps: int) -> int:
    """Those that `move` can take for so many rows, with the copies that fill two teams' groups."""
    tries = _PATIENT_TRIES + _TRIES * (nsweeps - 1)
    return (count + 2 * _group_width(space)) * space.ndim * tries


def compile_moves(space: Space) -> None:
    """Compile ahead by taking no steps, so that this can overlap with other work."""
    start = Moved(np.zeros((1, space.ndim)), np.zeros(1), np.ones(space.ndim))
    _run_groups(space, _tasks(space, start, np.eye(space.ndim), Level(0.0, 0.0), 0, Stream((0, 0))))


def move(
    integrand: Integrand,
    start: Moved,
    teams: Sequence[tuple[np.ndarray, np.ndarray]],
    level: Level,
    nsweeps: int,
    stream: Stream,
) -> Moved:
    """`nsweeps` slice steps along each axis for every row, and brackets retuned for next time.

    Each of `teams` is some of the rows, and the axes that they move along.
    """
    space, width = integrand.space, _group_width(integrand.space)
    # In a fixed order, the shortest axes would always have the last word on the likelihood.
    order = stream.at("order").permutation(space.ndim)
    tasks: list[Any] = []
    places = np.zeros(len(start.logl), int)
    for number, (rows, axes) in enumerate(teams):
        places[rows] = width * len(tasks) + np.arange(len(rows))
        members = Moved(start.position[rows], start.logl[rows], start.widths[order])
        tasks += _tasks(space, members, axes[order], level, nsweeps, stream.at(number))
    size = space.value.ndevices
    bundles = integrand.spread(
        _run_groups, [tasks[i : i + size] for i in range(0, len(tasks), size)]
    )
    walkers, faults, tried, evaluations = zip(*chain.from_iterable(bundles), strict=True)
    walker, fault = (
        _Walker(*(np.concatenate(parts)[places].astype(float) for parts in zip(*x, strict=True)))
        for x in (walkers, faults)
    )
    integrand.evaluations += width * int(sum(evaluations))
    integrand.screen(fault.position, fault.logl)
    tries = np.mean(tried, axis=0)[np.argsort(order)] / nsweeps
    widths = np.minimum(start.widths * np.exp(_IDEAL_TRIES - tries), 4 * FIRST_WIDTH)
    return Moved(walker.position, walker.logl, widths)
