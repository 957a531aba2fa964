import numpy as np
from scipy import stats

from tests.helpers import uncorrelated
from torch_rcc.sampling.generator import derive, uniforms, words


def test_words_are_splitmix64():
    assert words(0, [0, 1, 2]).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_derive_is_two_words_per_label():
    assert derive(7, 2**40) == int(words(int(words(7, 0)[0]), 2**40)[0])
    assert derive(7, 1, 2) == derive(derive(7, 1), 2) != derive(7, 2, 1)


def test_counters_have_64_bits():
    assert words(1, 5) != words(1, 5 + 2**32)


def test_streams_of_neighbouring_seeds_are_uniform_and_unrelated():
    first, second = (uniforms(derive(seed, 0), np.arange(20_000)) for seed in (0, 1))
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert uncorrelated(first, second)
    assert uncorrelated(first[1:], second[:-1])
