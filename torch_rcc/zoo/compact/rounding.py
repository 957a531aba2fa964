"""CompressAI's rounding and rANS behind the interface of a channel: the baseline to compare with."""

from collections.abc import Sequence

import torch
from compressai.ans import BufferedRansEncoder, RansDecoder
from compressai.entropy_models import GaussianConditional
from compressai.models.base import get_scale_table
from compressai.ops import quantize_ste
from torch import Tensor, nn


class Rounding(nn.Module):
    """Rounds latents in place of a channel. Training takes the rate under noise, and rounds straight through."""

    def __init__(self) -> None:
        super().__init__()
        self.scorer = GaussianConditional(None)
        coder = GaussianConditional(None)
        coder.update_scale_table(get_scale_table())
        # Plain attributes, so that the tables stay out of checkpoints and never change dtype.
        self.build_indexes = coder.build_indexes  # takes scales on the CPU
        self.tables = (coder.quantized_cdf.tolist(), coder.cdf_length.tolist(), coder.offset.tolist())

    @property
    def adds_noise(self) -> bool:
        return self.training

    def add_noise(self, y: Tensor) -> Tensor:
        return quantize_ste(y)

    def likelihoods(self, y: Tensor, z: Tensor, scales: Tensor) -> Tensor:
        bound = self.scorer.scale_bound  # while coding, y is on the CPU if the device lacks float64
        y, scales = (part if part.device == bound.device else part.float().to(bound.device) for part in (y, scales))
        return self.scorer(y, scales)[1]

    def sender(self) -> "_RoundingSender":
        return _RoundingSender(self)

    def receiver(self, strings: Sequence[bytes]) -> "_RoundingReceiver":
        return _RoundingReceiver(self, strings)


class _RoundingSender:
    """Rounds each pass, and writes one rANS string for each batch item."""

    def __init__(self, rounding: Rounding) -> None:
        self._rounding = rounding
        self._encoders: list[BufferedRansEncoder] = []

    def send(self, y: Tensor, scales: Tensor) -> Tensor:
        self._encoders = self._encoders or [BufferedRansEncoder() for _ in y]
        symbols, indexes = y.round().int().cpu().flatten(1), self._rounding.build_indexes(scales.cpu()).flatten(1)
        for encoder, item_symbols, item_indexes in zip(self._encoders, symbols, indexes, strict=True):
            encoder.encode_with_indexes(item_symbols.tolist(), item_indexes.tolist(), *self._rounding.tables)
        return y.round()

    def finish(self) -> list[bytes]:
        return [encoder.flush() for encoder in self._encoders]


class _RoundingReceiver:
    """Reads the passes back from the strings of a ``_RoundingSender``."""

    def __init__(self, rounding: Rounding, strings: Sequence[bytes]) -> None:
        self._rounding = rounding
        self._decoders = [RansDecoder() for _ in strings]
        for decoder, string in zip(self._decoders, strings, strict=True):
            decoder.set_stream(string)

    def receive(self, scales: Tensor) -> Tensor:
        indexes = self._rounding.build_indexes(scales.cpu()).flatten(1)
        symbols = [
            decoder.decode_stream(item.tolist(), *self._rounding.tables)
            for decoder, item in zip(self._decoders, indexes, strict=True)
        ]
        return torch.tensor(symbols, dtype=scales.dtype, device=scales.device).view_as(scales)

    def finish(self) -> None:
        """CompressAI's streams carry no checksum."""
