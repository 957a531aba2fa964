"""The statistical checks reject wrong samplers."""

import numpy as np
import pytest

from tests.helpers import looks_normal, uncorrelated

RANDOM = np.random.default_rng(0)
NORMAL = RANDOM.normal(size=20_000)


@pytest.mark.parametrize("wrong", [NORMAL * 0.95, NORMAL + 0.05, RANDOM.uniform(-(3**0.5), 3**0.5, 20_000)])
def test_wrong_noise_does_not_look_normal(wrong):
    assert looks_normal(NORMAL)
    assert not looks_normal(wrong)


def test_a_weak_correlation_is_found():
    other = np.random.default_rng(1).normal(size=len(NORMAL))
    assert uncorrelated(NORMAL, other)
    assert not uncorrelated(NORMAL, other + 0.06 * NORMAL)
