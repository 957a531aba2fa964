"""Muon, precisions, memory layouts and MS-SSIM."""

from dataclasses import replace

import pytest
import torch
from pytorch_msssim import ms_ssim
from torch import nn

import torch_rcc as rcc
from tests.helpers import python, scene, scene_tensor
from tests.training.test_training import STOCK
from torch_rcc.metrics.ms_ssim import cost
from torch_rcc.support import half_precision
from torch_rcc.training import loop
from torch_rcc.training.muon import Muon

CPU = torch.device("cpu")


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs torch 2.9")
@pytest.mark.parametrize("shape", [(24, 24), (16, 80), (80, 16)])
def test_muon_in_float32_takes_the_steps_of_torchs(shape, monkeypatch):
    monkeypatch.setattr(half_precision, "_cpu_has", lambda dtype: False)
    ours, theirs = nn.Parameter(torch.zeros(shape)), nn.Parameter(torch.zeros(shape))
    optimisers = Muon([ours], 0.01, 0.1), torch.optim.Muon([theirs], 0.01, 0.1, momentum=0.9)
    for _ in range(3):
        ours.grad = torch.randn(shape)
        theirs.grad = ours.grad.clone()
        for optimiser in optimisers:
            optimiser.step()
    assert (ours - theirs).norm() < 0.05 * theirs.norm()


@pytest.mark.parametrize(
    ("name", "has_halves", "expected", "notes"),
    [
        ("auto", True, torch.bfloat16, 0),
        ("auto", False, torch.float32, 0),
        ("float32", True, torch.float32, 0),
        ("float16", True, torch.float16, 0),
        ("bfloat16", False, torch.float32, 1),
        ("float16", False, torch.float32, 1),
    ],
)
def test_an_emulated_precision_gets_a_note_and_the_fast_path(name, has_halves, expected, notes, monkeypatch):
    monkeypatch.setattr(half_precision, "_cpu_has", lambda dtype: has_halves)
    said = []
    assert half_precision.choose_precision(name, CPU, said.append) == expected
    assert len(said) == notes


REAL_WIDTH_STEPS = """
import torch
from torch_rcc.plugin.stock import STOCK_CLASSES
from torch_rcc.training.objective import Objective
from torch_rcc.training.optimisers import Optimisers
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.start import starting_model

crops = torch.randint(256, (2, 64, 64, 3), dtype=torch.uint8).permute(0, 3, 1, 2)
for name in STOCK_CLASSES:
    options = {"N": 128} if name.startswith("cheng") else {} if "elic" in name else {"N": 128, "M": 192}
    model, recipe = starting_model(Recipe(name, options, crop_size=64))
    objective, gradients = Objective(model, recipe), []
    for has_onednn in (False, True):
        torch.manual_seed(0)
        torch.backends.mkldnn.enabled = has_onednn
        loss = objective(crops, torch.zeros(2).long()).loss
        gradients.append(torch.autograd.grad(loss, list(model.g_a.parameters()), retain_graph=True))
    assert all((ours - plain).norm() <= 0.02 * plain.norm() for plain, ours in zip(*gradients)), name
    assert Optimisers(model, recipe, crops.device, torch.float32).update(loss, 0), name
    print(name)
"""


@pytest.mark.slow
def test_every_architecture_takes_a_right_step_at_its_real_width_on_avx2():
    assert "cheng2020-anchor\n" in python("-c", REAL_WIDTH_STEPS, env={"ONEDNN_MAX_CPU_ISA": "AVX2"}).stdout


def test_a_colour_with_no_ms_ssim_still_has_a_gradient():
    x = scene_tensor(176, 176)
    x_hat = (x + 0.02 * torch.randn_like(x)).requires_grad_()
    assert cost(x_hat, x, 1, None).item() == pytest.approx(1 - ms_ssim(x_hat, x, 1).item(), abs=1e-5)
    x_hat = torch.cat([x[:, :2], 1 - x[:, 2:]], dim=1).requires_grad_()
    cost(x_hat, x, 1, None).backward()
    assert (x_hat.grad * (x_hat - x))[:, 2].sum() > 0.01


@pytest.mark.slow
def test_ms_ssim_learns_every_colour_from_scratch(tmp_path):
    scene(192, 192).save(tmp_path / "a.png")
    recipe = replace(STOCK, options={"N": 16, "M": 24}, metric="ms-ssim", lambdas=[30.0], crop_size=192, batch_size=1)
    recipe = replace(recipe, steps=60, learning_rate=3e-3, checkpoint_every=60)
    model, x = rcc.load_model(loop.train(tmp_path, recipe, tmp_path / "run")), scene_tensor(192, 192)
    x_hat = model(x)["x_hat"]
    assert min(ms_ssim(x_hat[:, [k]], x[:, [k]], 1) for k in range(3)) > 0.3
