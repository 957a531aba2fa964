"""SSIMULACRA2 as a score and as a loss."""

import numpy as np
import pytest
import torch

from tests.helpers import SMALL_COMPACT, scene, scene_tensor
from torch_rcc.metrics.distortions import as_batch
from torch_rcc.metrics.ssimulacra2 import ssimulacra2_error, ssimulacra2_score
from torch_rcc.training.objective import Objective
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.start import starting_model


def test_it_is_perfect_for_an_exact_picture_and_falls_with_the_noise():
    x = scene_tensor(130, 120).expand(3, -1, -1, -1)
    x_hat = (x + torch.tensor([0, 0.01, 0.05]).view(3, 1, 1, 1) * torch.randn_like(x)).requires_grad_()
    scores, errors = ssimulacra2_score(x_hat, x).tolist(), ssimulacra2_error(x_hat, x)
    assert scores[0] == pytest.approx(100, abs=0.01) and 95 > scores[1] > scores[2] + 20
    errors.sum().backward()
    assert (ssimulacra2_error(x_hat - 1e-3 * x_hat.grad.sign(), x)[1:] < errors[1:]).all()
    assert x_hat.grad.isfinite().all()


@pytest.mark.parametrize(
    ("size", "kept_bits", "expected"),
    [((256, 192), 0xF0, 71.3087), ((131, 77), 0xE0, 16.0061), ((9, 8), 0xC0, 92.9862), ((300, 300), 0xF8, 87.2722)],
)
def test_it_agrees_with_the_reference_tool(size, kept_bits, expected):
    """The expected scores were printed by ``ssimulacra2`` 2.1, which its author publishes and libjxl includes."""
    original = np.asarray(scene(*size))
    assert float(ssimulacra2_score(as_batch(original & kept_bits), as_batch(original))) == pytest.approx(
        expected, abs=0.05
    )


def test_a_recipe_can_name_it():
    crops, losses = (255 * scene_tensor()).byte(), []
    for metric in ("mse", "ssimulacra2"):
        recipe = Recipe(options=SMALL_COMPACT, metric=metric, lambdas=[0.01] * 8, crop_size=64)
        losses.append(Objective(starting_model(recipe)[0], recipe)(crops, torch.tensor([3])))
    assert losses[0].rate_bpp == losses[1].rate_bpp and losses[0].loss != losses[1].loss
