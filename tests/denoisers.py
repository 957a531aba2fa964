"""Diffusion models that need no training and no download."""

import json
from types import SimpleNamespace

import torch
from scipy import fft
from torch import nn

import torch_rcc as rcc

ALPHAS = torch.cumprod(1 - torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64), 0)


class Wiener(nn.Module):
    """The best denoiser of 32 x 32 pictures whose DCT coefficients are Gaussian, and fall with their frequency."""

    sample_size = 32

    def __init__(self, prediction="epsilon", alphas=ALPHAS):
        super().__init__()
        self.prediction, self.alphas, self.runs = prediction, alphas, 0
        self.basis = nn.Parameter(torch.tensor(fft.dct(torch.eye(32).numpy(), axis=0, norm="ortho")) + 1e-6)
        self.variances = nn.Parameter(30 / (1 + torch.hypot(torch.arange(32.0)[:, None], torch.arange(32.0))) ** 2.6)

    def forward(self, x_t, t):
        self.runs += 1
        alpha = float(self.alphas[t.item()])
        gains = alpha**0.5 * self.variances / (alpha * self.variances + 1 - alpha)
        x = self.basis.T @ (gains * (self.basis @ x_t @ self.basis.T)) @ self.basis
        noise = (x_t - alpha**0.5 * x) / (1 - alpha) ** 0.5
        return {"epsilon": noise, "sample": x, "v_prediction": alpha**0.5 * noise - (1 - alpha) ** 0.5 * x}[
            self.prediction
        ]


def codec_of(denoiser):
    return rcc.DiffusionCodec(
        denoiser, SimpleNamespace(alphas_cumprod=denoiser.alphas, prediction_type=denoiser.prediction)
    )


def pixel_pipeline(folder):
    import diffusers

    blocks = {
        "down_block_types": ["DownBlock2D"] * 2,
        "up_block_types": ["UpBlock2D"] * 2,
        "block_out_channels": [4, 4],
    }
    unet = diffusers.UNet2DModel(8, norm_num_groups=2, layers_per_block=1, add_attention=False, **blocks)
    diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler(beta_schedule="squaredcos_cap_v2")).save_pretrained(folder)


def latent_pipeline(folder):
    """A pipeline of the classes of Stable Diffusion."""
    import diffusers
    import transformers

    sizes = {"block_out_channels": [4, 4], "norm_num_groups": 2, "layers_per_block": 1}
    blocks = {
        "down_block_types": ["DownBlock2D", "CrossAttnDownBlock2D"],
        "up_block_types": ["CrossAttnUpBlock2D", "UpBlock2D"],
    }
    unet = diffusers.UNet2DConditionModel(4, cross_attention_dim=8, attention_head_dim=2, **blocks, **sizes)
    vae = diffusers.AutoencoderKL(3, 3, ["DownEncoderBlock2D"] * 2, ["UpDecoderBlock2D"] * 2, **sizes)
    widths = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    encoder = transformers.CLIPTextModel(
        transformers.CLIPTextConfig(vocab_size=3, bos_token_id=0, eos_token_id=1, **widths)
    )
    (folder / "words").mkdir(parents=True)
    (folder / "words/vocab.json").write_text(json.dumps({"<|startoftext|>": 0, "<|endoftext|>": 1, "a</w>": 2}))
    (folder / "words/merges.txt").write_text("#version: 0.2\n")
    tokenizer = transformers.CLIPTokenizer.from_pretrained(folder / "words")
    scheduler = diffusers.PNDMScheduler(
        1000, 0.00085, 0.012, "scaled_linear", prediction_type="v_prediction", steps_offset=1
    )
    parts = vae, encoder, tokenizer, unet, scheduler, None, None
    diffusers.StableDiffusionPipeline(*parts, requires_safety_checker=False).save_pretrained(folder)
