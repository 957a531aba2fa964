"""The settings of a diffusion model that change its pictures and none of its weights."""

import json

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests.denoisers import Wiener, codec_of, latent_pipeline
from tests.golden.seventh import latent_codec
from tests.helpers import scene, scene_tensor
from torch_rcc.codecs.diffusion.model import DiffusionModel

MOMENTS = {"latents_mean": [0.1, 0.0, -0.2], "latents_std": [1.0, 2.0, 0.5], "scaling_factor": 0.5}


def test_a_prefix_is_refused_by_a_model_of_other_settings():
    other = Wiener()
    other.sample_size = 16
    for writer, reader in ((codec_of(Wiener()), codec_of(other)), (latent_codec(), latent_codec(scaling_factor=2))):
        with pytest.raises(rcc.RCCError, match="wrong model"):
            reader.decode(writer.encode(scene(32, 32))[:30], partial=True)


def test_the_moments_of_the_latents_are_applied_as_diffusers_does():
    model, x = latent_codec(**MOMENTS)._model, scene_tensor(32, 32)
    means, deviations = (torch.tensor(MOMENTS[name]).view(3, 1, 1) for name in ("latents_mean", "latents_std"))
    signal = model.to_signal(x)
    torch.testing.assert_close(signal.float() * deviations / 0.5 + means, 2 * x - 1)
    torch.testing.assert_close(model.to_picture(signal).float(), x)


def test_a_file_that_was_written_without_the_moments_still_opens(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(DiffusionModel, "whole_fingerprint", DiffusionModel.fingerprint)
        data = latent_codec(scaling_factor=0.5).encode(scene(32, 32))
    assert np.array_equal(latent_codec(**MOMENTS).decode(data), latent_codec(scaling_factor=0.5).decode(data))


@pytest.mark.parametrize(("stated", "factor"), [(None, 1), (0.18215, 0.18215)])
def test_a_vq_model_that_states_no_scale_has_none(stated, factor, tmp_path):
    diffusers = pytest.importorskip("diffusers")
    diffusers.VQModel(block_out_channels=[4], norm_num_groups=2).save_pretrained(tmp_path)
    settings = json.loads((tmp_path / "config.json").read_text())
    del settings["scaling_factor"]
    (tmp_path / "config.json").write_text(json.dumps(settings | ({"scaling_factor": stated} if stated else {})))
    vae, x = diffusers.VQModel.from_pretrained(tmp_path), scene_tensor(32, 32)
    signal = rcc.DiffusionCodec(Wiener(), diffusers.DDPMScheduler(), vae)._model.to_signal(x)
    torch.testing.assert_close(signal.float(), factor * vae.encode(2 * x - 1).latents.detach())


def test_a_folder_of_half_weights_loads_and_its_vae_runs_in_float32(tmp_path):
    diffusers = pytest.importorskip("diffusers")
    latent_pipeline(tmp_path / "full")
    pipeline = diffusers.StableDiffusionPipeline.from_pretrained(tmp_path / "full")
    pipeline.vae.encoder.conv_in.weight.data.fill_(5000)  # so that its output overflows float16
    pipeline.save_pretrained(tmp_path / "half", variant="fp16")
    codec = rcc.DiffusionCodec.pretrained(tmp_path / "half", dtype=torch.float16)
    assert codec._model.to_signal(torch.ones(1, 3, 8, 8)).isfinite().all()
    assert codec.decode(codec.encode(scene(8, 8), steps=2)).size == (8, 8)
