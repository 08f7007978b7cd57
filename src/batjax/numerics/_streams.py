"""Philox 4x32 streams, split by position in the computation and never by order of use."""

import secrets
import zlib
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)
_WORD = 0xFFFFFFFF


def _rounds(key: tuple[int, int], a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """On 64-bit arrays, or on plain integers, which are far quicker for a single counter."""
    k0, k1 = key
    for _ in range(10):
        first, second = a * _MULTIPLIERS[0], c * _MULTIPLIERS[1]
        a, b, c, d = (second >> 32) ^ b ^ k0, second & _WORD, (first >> 32) ^ d ^ k1, first & _WORD
        k0, k1 = (k0 + _KEY_INCREMENTS[0]) & _WORD, (k1 + _KEY_INCREMENTS[1]) & _WORD
    return a, b, c, d


def _philox(key: tuple[int, int], *counter: ArrayLike) -> NDArray[np.uint32]:
    """Philox 4x32-10 of Salmon et al. (2011), with the four output words on the last axis.

    It repeats JAX's generator on the host because each eager `jax.random` call compiles for
    0.1 s or more, which a short fit would feel. A test holds the two equal.
    """
    words = _rounds(key, *(np.asarray(word, np.uint64) for word in counter))
    return np.stack(words, axis=-1).astype(np.uint32)


def as_key(words: Any) -> jax.Array:
    """JAX Philox keys from pairs of 32-bit words; works under `jit`."""
    return jax.random.wrap_key_data(words, impl="philox4x32")


# A whole number or a JAX key.
Seed: TypeAlias = int | np.integer | np.ndarray | jax.Array


def record_seed(seed: Any) -> int:
    """The integer that stands for `seed` in a result: fresh entropy for None."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        if not 0 <= int(seed) < 2**64:
            raise ValueError(f"seed must lie between 0 and 2**64 - 1, got {seed}.")
        return int(seed)
    words = seed
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(seed)
    if getattr(words, "dtype", None) == np.uint32 and words.shape in ((2,), (4,)):
        high, low = np.bitwise_xor.reduce(np.asarray(words).reshape(-1, 2))
        return int(high) << 32 | int(low)
    if getattr(seed, "shape", None) == () and np.issubdtype(seed.dtype, np.integer):
        return record_seed(int(seed))
    raise TypeError(f"seed must be an int, one JAX key or None, got {seed!r}.")


@dataclass(frozen=True)
class Stream:
    """One Philox key. `at` descends to independent streams; drawing twice repeats the draw."""

    words: tuple[int, int]

    @classmethod
    def from_seed(cls, seed: int) -> "Stream":
        return cls(_rounds((0, 0), int(seed) >> 32, int(seed) & _WORD, 0, 0)[:2])

    @staticmethod
    def words_from_seeds(seeds: ArrayLike) -> NDArray[np.uint32]:
        """The key words of `from_seed` for every seed of an array."""
        wide = np.asarray(seeds, np.uint64)
        return _philox((0, 0), wide >> 32, wide & _WORD, 0, 0)[..., :2]

    def at(self, *position: int | str) -> "Stream":
        """The stream of a position, such as `at("burn-in", cycle)`."""
        words = self.words
        for part in position:
            index = zlib.crc32(part.encode()) if isinstance(part, str) else int(part)
            words = _rounds(words, 0, 0, 0, index)[:2]
        return Stream(words)

    def words_at(self, indices: ArrayLike) -> NDArray[np.uint32]:
        """The key words of `at(i)` for every i of an array; `as_key` turns them into keys."""
        return _philox(self.words, 0, 0, 0, indices)[..., :2]

    def key(self) -> jax.Array:
        return as_key(np.array(self.words, np.uint32))

    def uniform(self, shape: int | tuple[int, ...] = ()) -> NDArray[np.float64]:
        """Host draws in the open unit interval."""
        size = int(np.prod(shape))
        # The third counter word keeps these apart from the blocks that `at` and JAX use.
        words = _philox(self.words, np.arange((size + 1) // 2), 0, _WORD, 0)
        bits = words.reshape(-1).view(np.uint64)[:size] >> np.uint64(12)
        return ((bits + 0.5) * 2.0**-52).reshape(shape)

    def normal(self, shape: int | tuple[int, ...] = ()) -> NDArray[np.float64]:
        """Host draws from the standard normal, by Box and Muller's method."""
        size = int(np.prod(shape))
        u = self.uniform(((size + 1) // 2, 2))
        radius, angle = np.sqrt(-2 * np.log(u[:, :1])), 2 * np.pi * u[:, 1:]
        return (radius * np.hstack([np.cos(angle), np.sin(angle)])).ravel()[:size].reshape(shape)

    def quick_draws(
        self, normals: int, uniforms: int
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Standard-normal and uniform numbers, for the price of one 32-bit word each."""
        pairs = -(-normals // 2)
        a, b, c, d, first, second = np.zeros((6, -(-(2 * pairs + uniforms) // 4)), np.uint64)
        a += np.arange(len(a), dtype=np.uint64)
        b += 1
        c += _WORD
        # The rounds of `_rounds`, with no array made on the way.
        k0, k1 = self.words
        for _ in range(10):
            np.multiply(a, _MULTIPLIERS[0], out=first)
            np.multiply(c, _MULTIPLIERS[1], out=second)
            for product, high, low, key in ((second, a, b, k0), (first, c, d, k1)):
                np.right_shift(product, 32, out=high)
                high ^= low
                high ^= key
                np.bitwise_and(product, _WORD, out=low)
            k0, k1 = (k0 + _KEY_INCREMENTS[0]) & _WORD, (k1 + _KEY_INCREMENTS[1]) & _WORD
        u = (np.concatenate([a, b, c, d]).view(np.int64) + 0.5) * 2.0**-32
        # NumPy's sine is several times quicker in single precision.
        angle = (2 * np.pi * u[pairs : 2 * pairs]).astype(np.float32)
        normal = np.sqrt(-2 * np.log(u[:pairs])) * np.stack([np.cos(angle), np.sin(angle)])
        return normal.ravel()[:normals], u[2 * pairs :][:uniforms]

    def permutation(self, size: int) -> NDArray[np.intp]:
        return np.argsort(self.uniform(size), kind="stable")
