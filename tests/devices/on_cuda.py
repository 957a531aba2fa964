"""The tests that need a real GPU, which all others have hidden from them. ``test_devices.py`` runs these."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests.helpers import SMALL_COMPACT, grainy, scene_tensor, small_model
from torch_rcc.training import capture, loop
from torch_rcc.training.recipe import Recipe

pytestmark = [pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")]
RECIPE = Recipe("compact2", SMALL_COMPACT, lambdas=[0.01] * 12, steps=12, batch_size=2, crop_size=64, compile=True)


@pytest.mark.parametrize("name", ["base-v1", "compact-v1"])
@pytest.mark.usefixtures("model_must_run")
def test_files_cross_between_the_gpu_and_the_cpu(name):
    codecs, image = [rcc.ImageCodec.pretrained(name, device=device) for device in ("cpu", "cuda")], grainy(200, 130)
    for data in [codec.encode(image) for codec in codecs] + list(codecs[1].encode_many([image] * 3)):
        here, there = (np.asarray(codec.decode(data), int) for codec in codecs)
        assert np.abs(here - there).max() <= 1 and np.abs(here - image).mean() < 25


def test_a_captured_run_learns_what_an_uncaptured_one_does(photos, tmp_path, monkeypatch, capsys):
    recipe = replace(RECIPE, matrix_learning_rate=0.003, ema_decay=0.9, hold_out_every=0, warmup_steps=10)

    def weights_after(folder):
        model = rcc.load_model(loop.train(photos, recipe, tmp_path / folder, device="cuda"))
        return torch.nn.utils.parameters_to_vector(model.parameters())

    start = torch.nn.utils.parameters_to_vector(loop.starting_model(recipe)[0].parameters())
    captured = weights_after("captured")
    assert "CUDA graph" not in capsys.readouterr().err
    monkeypatch.setattr(capture, "graphs_on", lambda device: None)
    uncaptured = weights_after("uncaptured")  # its first two steps are compiled, and so draw other noise
    assert torch.cosine_similarity(captured - start, uncaptured - start, dim=0) > 0.7


def test_a_gated_step_can_be_captured_in_a_users_own_loop():
    model, x = rcc.convert(small_model("mbt2018-mean"), "gated").cuda().train(), scene_tensor().cuda()

    def step():
        output = model(x)
        loss = (output["x_hat"] - x).square().sum() - sum(each.log().sum() for each in output["likelihoods"].values())
        return torch.autograd.grad(loss, model.gaussian_conditional.channel.strength_curves)[0]

    graphs = capture.CudaGraphs(x.device)
    with graphs.warming_up():
        torch.manual_seed(1)
        eager = step()
    replay, captured = graphs.capture(step)
    torch.manual_seed(1)
    replay()
    torch.testing.assert_close(captured, eager, rtol=1e-2, atol=1e-3 * float(eager.abs().max()))
