"""Real bytes for a model that rounds and has only a ``forward``, by CompressAI's entropy models and its rANS.

The priors stay in the model's own precision, so that the decoder gives exactly what ``forward`` does. As with
CompressAI's own models, another machine may predict other priors. Each pass therefore starts with a checksum of them.
"""

import zlib
from collections.abc import Sequence
from copy import deepcopy
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.support.checksums import checksum_of
from torch_rcc.support.copies import private_copy
from torch_rcc.support.forks import import_late
from torch_rcc.support.nested import mapped

ROUNDS_OTHERWISE = (
    "no decoder can follow its forward, which uses a latent other than by rounding it about the means that its entropy "
    "model is given, or draws random numbers in eval() mode. Use the entropy model's own output in place of the latent"
)
_BOTTLENECK, _CONDITIONAL, _MIXTURE = "EntropyBottleneck", "GaussianConditional", "GaussianMixtureConditional"
_LARGEST_SYMBOL = 1 << 24
_BYTE_TABLE = [[*range(0, 255 * 257, 255), 1 << 16]], [258], [0]  # 256 equal symbols, and the escape that rANS needs
_CHECK_BYTES, _PADDING = 2, bytes(16)  # rANS reads a little past the end of a string that is wrong
_MOST_CACHED = 16
_cached_tables: dict[tuple[type, bytes, float], "_Tables"] = {}


def _kinds_of(module: nn.Module) -> set[str]:
    """Return the names of CompressAI's entropy models that ``module`` is one of. Importing them takes seconds."""
    return {kind.__name__ for kind in type(module).__mro__ if kind.__module__.startswith("compressai.entropy")}


def has_entropy_models(model: nn.Module) -> bool:
    return any(map(_sends, model.modules()))


def with_rounding_layers(model: nn.Module) -> nn.Module:
    """Return a private copy of ``model`` in which each entropy model hands its latents to a ``RoundingLayer``."""
    if any(_MIXTURE in _kinds_of(module) for module in model.modules()):
        raise ModelRefused("it has a Gaussian mixture and only a forward; give it a compress and a decompress")
    copy = private_copy(model, _class_for)
    for original, entropy_model in zip(model.modules(), list(copy.modules()), strict=True):
        if _sends(original):
            entropy_model.rcc_layer = RoundingLayer(original)
    vars(copy)["rcc_portable"] = False
    return copy


def _sends(module: nn.Module) -> bool:
    return bool(_kinds_of(module) & {_BOTTLENECK, _CONDITIONAL})


def _class_for(module: nn.Module) -> type:
    kind: Any = type(module)
    return _sending_class(kind) if _sends(module) else kind


@cache
def _sending_class(kind: Any) -> type:
    """Return a subclass of an entropy model whose ``forward`` gets the decoded latent in place of the encoder's."""

    def bottleneck_forward(self: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        medians = self._get_medians().detach().view(-1, *[1] * (x.ndim - 2))
        return kind.forward(self, self.rcc_layer(x, medians.new_zeros(()), medians), *args, **kwargs)

    def conditional_forward(self: Any, inputs: Tensor, scales: Tensor, *args: Any, **kwargs: Any) -> Any:
        means = args[0] if args else kwargs.get("means")
        return kind.forward(self, self.rcc_layer(inputs, scales, means), scales, *args, **kwargs)

    is_bottleneck = any(each.__name__ == _BOTTLENECK for each in kind.__mro__)
    return type(kind.__name__, (kind,), {"forward": bottleneck_forward if is_bottleneck else conditional_forward})


class _Tables(NamedTuple):
    """An entropy model's tables as rANS takes them, and their checksum. A bottleneck has no ``scales``."""

    for_rans: tuple[list[Any], ...]
    checksum: int
    scales: Tensor | None

    @classmethod
    def of(cls, entropy_model: Any) -> "_Tables":
        """Return what ``update`` gives a copy of ``entropy_model``. The user need not have called it."""
        is_bottleneck = _BOTTLENECK in _kinds_of(entropy_model)
        weights = list(entropy_model.parameters()) if is_bottleneck else list(entropy_model.lower_bound_scale.buffers())
        key = type(entropy_model), checksum_of(weights), entropy_model.tail_mass
        if (tables := _cached_tables.get(key)) is not None:
            return tables
        updated, scales = deepcopy(entropy_model).cpu().float(), None
        if is_bottleneck:
            updated.update(force=True)
        else:
            scales = import_late("compressai.models.base").get_scale_table(min=float(weights[0]))
            updated.update_scale_table(scales, force=True)
        parts = updated.quantized_cdf, updated.cdf_length, updated.offset
        if len(_cached_tables) >= _MOST_CACHED:
            _cached_tables.clear()
        tables = _cached_tables[key] = cls(tuple(each.tolist() for each in parts), zlib.crc32(parts[0].numpy()), scales)
        return tables

    def indexes(self, scales: Tensor) -> np.ndarray:
        """Return the number of each element's table, with one row for each batch item."""
        if self.scales is None:
            numbers = torch.arange(scales.shape[1]).view(-1, *[1] * (scales.ndim - 2)).expand(scales.shape)
        else:
            numbers = torch.bucketize(scales.cpu().float().contiguous(), self.scales[:-1])
        return np.ascontiguousarray(numbers.reshape(len(scales), -1).numpy(), "<i4")

    def check_of(self, indexes: np.ndarray) -> list[int]:
        return list(zlib.crc32(indexes.data, self.checksum).to_bytes(4, "little")[:_CHECK_BYTES])


class RoundingLayer(nn.Module):
    """Stands where a channel would, with the same ``sender`` and ``receiver``. Outside a codec it changes nothing."""

    def __init__(self, entropy_model: nn.Module) -> None:
        super().__init__()
        self._tables = lambda: _Tables.of(entropy_model)  # which keeps that model from becoming a child

    def forward(self, y: Tensor, scales: Tensor, means: Tensor | None) -> Tensor:
        if "sender" not in vars(self):  # a ``ForwardCoder`` puts its own there
            return y
        means = scales.new_zeros(()) if means is None else means
        return self.sender().send(y, scales.expand(y.shape), means.expand(y.shape))

    def sender(self) -> "_RansSender":
        return _RansSender(self._tables())

    def receiver(self, strings: Sequence[bytes]) -> "_RansReceiver":
        return _RansReceiver(self._tables(), strings)


class _RansSender:
    """Rounds each pass about its means, and writes one string for each batch item."""

    def __init__(self, tables: _Tables) -> None:
        self._tables, self._encoders = tables, list[Any]()

    def send(self, y: Tensor, scales: Tensor, means: Tensor, *unused: Any) -> Tensor:
        symbols = (y.to(means.device, torch.promote_types(means.dtype, torch.float32)) - means).round()
        if not (symbols.abs() < _LARGEST_SYMBOL).all() or scales.isnan().any():
            raise RCCError("the model's latents or priors hold NaN, infinity or a value that is far too large")
        self._encoders = self._encoders or [import_late("compressai.ans").BufferedRansEncoder() for _ in y]
        rows = zip(
            self._encoders, symbols.int().reshape(len(y), -1).tolist(), self._tables.indexes(scales), strict=True
        )
        for encoder, row, indexes in rows:
            encoder.encode_with_indexes(self._tables.check_of(indexes), [0] * _CHECK_BYTES, *_BYTE_TABLE)
            encoder.encode_with_indexes(row, indexes.tolist(), *self._tables.for_rans)
        return symbols + means

    def finish(self) -> list[bytes]:
        return [encoder.flush() for encoder in self._encoders]


class _RansReceiver:
    """Reads the passes that a ``_RansSender`` wrote."""

    def __init__(self, tables: _Tables, strings: Sequence[bytes]) -> None:
        self._tables, self._decoders = tables, [import_late("compressai.ans").RansDecoder() for _ in strings]
        for decoder, string in zip(self._decoders, strings, strict=True):
            decoder.set_stream(string + _PADDING)

    def receive(self, scales: Tensor, means: Tensor, *unused: Any) -> Tensor:
        rows = []
        for decoder, indexes in zip(self._decoders, self._tables.indexes(scales), strict=True):
            if decoder.decode_stream([0] * _CHECK_BYTES, *_BYTE_TABLE) != self._tables.check_of(indexes):
                raise RCCError("the stream does not decode: the model's priors differ from the encoder's")
            rows.append(decoder.decode_stream(indexes.tolist(), *self._tables.for_rans))
        return torch.tensor(rows, dtype=torch.int32, device=means.device).view(means.shape) + means

    def finish(self) -> None:
        """Do nothing, since each pass has been checked."""


class DecodedLatents(TorchFunctionMode):
    """Puts each decoded latent in the place of the one that a decoder lacks.

    Most models drop their entropy model's output, and round the latent again themselves. Rounding the decoded one
    gives the same.
    """

    def __init__(self) -> None:
        super().__init__()
        self._decoded: dict[int, tuple[Tensor, Tensor]] = {}  # by the id of the first, which is kept alive

    def add(self, lacking: Tensor, decoded: Tensor) -> None:
        self._decoded[id(lacking)] = lacking, decoded.clone()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = mapped(lambda x: self._decoded.get(id(x), (x, x))[1], (args, kwargs or {}))
        return function(*args, **kwargs)
