import jax
import numpy as np
import pytest
from scipy import stats

from batjax.numerics._streams import Stream, record_seed


@pytest.mark.parametrize("seed", [0, 1, 2**40 + 7])
def test_host_keys_are_those_of_jax(seed):
    key = jax.random.fold_in(jax.random.key(seed, impl="philox4x32"), 3)
    assert Stream.from_seed(seed).at(3).words == tuple(jax.random.key_data(key).tolist())


def test_a_stream_depends_on_its_position_alone():
    root = Stream.from_seed(5)
    assert root.at("a", 1) == root.at("a").at(1) != root.at("b", 1)
    assert [tuple(w) for w in root.words_at(np.arange(3))] == [root.at(i).words for i in range(3)]
    np.testing.assert_array_equal(root.uniform(5), root.uniform(9)[:5])


def test_host_draws_follow_their_distributions():
    stream = Stream.from_seed(2)
    normal = stream.normal((20_000, 2))
    assert stats.kstest(stream.uniform(40_000), "uniform").pvalue > 1e-3
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(normal.T)[0, 1]) < 4 / np.sqrt(len(normal))


def test_seeds():
    assert record_seed(None) != record_seed(None)
    assert record_seed(np.int32(4)) == record_seed(jax.random.key(4)) == 4
    assert record_seed(jax.random.PRNGKey(4)) == 4
    for wrong in (1.5, "1", True, jax.random.split(jax.random.key(0), 3)):
        with pytest.raises(TypeError, match="seed"):
            record_seed(wrong)
    with pytest.raises(ValueError, match="seed"):
        record_seed(-1)


def test_many_seeds_give_the_words_that_each_gives_alone():
    seeds = [0, 7, 2**32, 2**63 + 5, 2**64 - 1]
    alone = [list(Stream.from_seed(seed).words) for seed in seeds]
    assert Stream.words_from_seeds(seeds).tolist() == alone
