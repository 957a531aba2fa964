"""Training a CompressAI model for rounding in the strongest usual way, as a baseline for the channels.

The rate is taken under uniform noise, as CompressAI does. The networks downstream get the rounded latent, with the
gradient passed straight through (Minnen & Singh 2020).
"""

from contextlib import ExitStack
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from compressai.models import JointAutoregressiveHierarchicalPriors
from compressai.ops import quantize_ste
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter
from torch_rcc.plugin.wavefront import settled_sample


def forward_straight_through(model: nn.Module, x: Tensor) -> dict[str, Any]:
    """Return the result of the model's ``forward``, with each entropy model's sample rounded about its mean."""
    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, EntropyBottleneck | GaussianConditional):
                hooks.enter_context(layer.register_forward_hook(_round_sample, with_kwargs=True))
        if type(model).forward is JointAutoregressiveHierarchicalPriors.forward:
            return _autoregressive_forward(model, x)
        return ModelAdapter(model).forward(x)


def _rounded(y: Tensor, means: Tensor | None) -> Tensor:
    return quantize_ste(y) if means is None else quantize_ste(y - means) + means


def _round_sample(layer: nn.Module, args: Any, kwargs: Any, output: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    y, means = args[0], args[2] if len(args) > 2 else None
    if isinstance(layer, EntropyBottleneck):
        return _rounded(y, layer._get_medians().detach().view(-1, *[1] * (y.ndim - 2))), output[1]
    return _rounded(y, kwargs.get("means", means)), output[1]


def _autoregressive_forward(model: Any, x: Tensor) -> dict[str, Any]:
    """Run the model on the context that its coder sees. CompressAI's ``forward`` uses another, which costs bits."""
    y = model.g_a(x)
    hyper, hyper_likelihoods = model.entropy_bottleneck(model.h_a(y))
    side = model.h_s(hyper)

    def predict(y_hat: Tensor) -> tuple[Tensor, Tensor]:
        return model.entropy_parameters(torch.cat([side, model.context_prediction(y_hat)], dim=1)).chunk(2, 1)

    context = settled_sample(y, lambda y_hat: _rounded(y, predict(y_hat)[1]))
    y_hat, likelihoods = model.gaussian_conditional(y, *predict(context))
    return {"x_hat": model.g_s(y_hat), "likelihoods": {"y": likelihoods, "z": hyper_likelihoods}}
