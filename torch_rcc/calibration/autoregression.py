"""Rounding an autoregressive model's latent as CompressAI's coder does, but by wavefronts, which is far faster."""

from functools import partial
from typing import Any

import torch
from compressai.latent_codecs import RasterScanLatentCodec
from torch import Tensor, nn

from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.wavefront import Autoregression, has_stock_loops, is_causal
from torch_rcc.support.devices import cast_like


def round_by_wavefronts(model: nn.Module) -> None:
    """Replace CompressAI's loops over positions in ``model``, a private copy that rounds.

    The strings hold the same symbols in another order. They are only counted: decoding returns what was last encoded.
    """
    for module in model.modules():
        if has_stock_loops(module):
            coder = _Rounder(module)
            vars(module).update(
                _compress_ar=partial(_compress_ar, coder), _decompress_ar=partial(_decompress_ar, coder)
            )
        elif type(module) is RasterScanLatentCodec and is_causal(module.context_prediction):
            coder = _Rounder(module)
            vars(module).update(compress=partial(_compress, coder), decompress=partial(_decompress, coder))


class _Rounder:
    """Rounds one picture's latent about its means, and keeps the result in ``y_hat``."""

    y_hat: Tensor

    def __init__(self, owner: Any) -> None:
        self._conditional = owner.gaussian_conditional
        self._layers = Autoregression(owner.context_prediction, owner.entropy_parameters, RCCGaussianConditional())

    def encode(self, y: Tensor, side: Tensor) -> bytes:
        symbols, scales = [], []

        def exchange(rows: Tensor, columns: Tensor, deviations: Tensor, means: Any) -> Tensor:
            symbols.append((cast_like(y[:, :, rows, columns], means) - means).round())
            scales.append(deviations)
            return symbols[-1] + means

        self.y_hat = cast_like(self._layers.walk(side, exchange), y)
        all_symbols, all_scales = (cast_like(torch.cat(parts, 2), y) for parts in (symbols, scales))
        return self._conditional.compress(all_symbols, self._conditional.build_indexes(all_scales))[0]


def _compress_ar(coder: _Rounder, y_hat: Tensor, params: Tensor, height: int, width: int, _: int, pad: int) -> bytes:
    inside = y_hat[..., pad : pad + height, pad : pad + width]
    string = coder.encode(inside, params)
    inside.copy_(coder.y_hat)
    return string


def _decompress_ar(coder: _Rounder, string: bytes, y_hat: Tensor, params: Tensor, *sizes: int) -> None:
    height, width, _, pad = sizes
    y_hat[..., pad : pad + height, pad : pad + width] = coder.y_hat


def _compress(coder: _Rounder, y: Tensor, ctx_params: Tensor) -> dict[str, Any]:
    return {"strings": [[coder.encode(y, ctx_params)]], "shape": y.shape[2:], "y_hat": coder.y_hat}


def _decompress(coder: _Rounder, *coded: Any, **named: Any) -> dict[str, Tensor]:
    return {"y_hat": coder.y_hat}
