"""What a calibration is measured against: the model as its author codes it, usually by rounding and rANS."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional, GaussianMixtureConditional
from compressai.models.base import get_scale_table
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter, picture_in, stock_class_of
from torch_rcc.calibration.autoregression import round_by_wavefronts
from torch_rcc.plugin.base import ChannelOwner
from torch_rcc.plugin.families import REPLACEMENTS, methods_for
from torch_rcc.plugin.interception.rebinding import WITHOUT_A_GPU, rebound_copy
from torch_rcc.plugin.latent_codecs import RCCBottleneckLatentCodec
from torch_rcc.plugin.models import FactorizedMethods
from torch_rcc.plugin.slices import RCCSliceLatentCodec
from torch_rcc.support.copies import copy_of
from torch_rcc.support.nested import strings_in

_STOCK = {ours: theirs for theirs, ours in REPLACEMENTS.items() if ours is not RCCBottleneckLatentCodec}
_OF_MIXTURES = ("inputs", "scales", "means", "weights")
_SCALES_PER_BAND = 3  # of the 64 in CompressAI's table


class BaselineResult(NamedTuple):
    """The size and decoded picture that a baseline gives for one input.

    ``ideal_bytes`` charges the same symbols by their own histograms, in bands of scale. No real code is smaller.
    """

    bytes: int
    ideal_bytes: float
    picture: Tensor


class _RoundedSlices(RCCSliceLatentCodec):
    """Codes a latent in slices by rounding, with one rANS string for each slice."""

    def forward(self, y: Tensor, side: Tensor) -> dict[str, Any]:
        return {"likelihoods": {"y": None}, **self.compress(y, side)}

    def compress(self, y: Tensor, side: Tensor) -> dict[str, Any]:
        conditional, strings = self.gaussian_conditional, []

        def exchange(index: Any, scales: Tensor, means: Tensor | None = None) -> Tensor:
            strings.append(conditional.compress(y[index], conditional.build_indexes(scales), means))
            return conditional.quantize(y[index], "dequantize", means)

        return {"y_hat": self.walk(side, exchange), "strings": strings, "shape": y.shape[1:]}

    def decompress(self, strings: Any, shape: Any, side: Tensor, **kwargs: Any) -> dict[str, Any]:
        conditional, streams = self.gaussian_conditional, iter(strings)

        def exchange(index: Any, scales: Tensor, means: Tensor | None = None) -> Tensor:
            return conditional.decompress(next(streams), conditional.build_indexes(scales), means=means)

        return {"y_hat": self.walk(side, exchange)}


class RoundingBaseline:
    """The baseline of a model that was made for rounding. It is built by undoing the conversion on a copy."""

    def __init__(self, converted: nn.Module) -> None:
        self._has_only_forward = ModelAdapter(converted).has_only_forward
        self._symbols: list[Tensor] = []
        self._bands: list[Tensor] = []
        self._hyper_bytes = 0
        model = copy_of(converted).eval()
        for module in list(model.modules()):
            is_hyper = isinstance(module, ChannelOwner) and module.channel.fixed_method
            _restore_class(module)
            if isinstance(module, EntropyBottleneck | GaussianConditional):
                del module.channel
                _update_tables(module)
                self._record_results_of(module, is_hyper)
        self._model: Any = rebound_copy(model, WITHOUT_A_GPU)
        round_by_wavefronts(self._model)
        self._adapter = ModelAdapter(self._model)

    @torch.no_grad()
    def code(self, x: Tensor) -> BaselineResult:
        coded, size, ideal = self._encode(x)
        picture = picture_in(self._adapter.forward(x)) if self._has_only_forward else self._adapter.decompress(coded, x)
        return BaselineResult(size, ideal, picture)

    def sizes(self, x: Tensor) -> tuple[int, float]:
        """Return the first two fields of ``code``, without decoding."""
        return self._encode(x)[1:]

    @torch.no_grad()
    def _encode(self, x: Tensor) -> tuple[Any, int, float]:
        self._symbols, self._bands, self._hyper_bytes = [], [], 0
        coded = self._code_by_forward(x) if self._has_only_forward else self._adapter.compress(x)
        size, ideal = sum(map(len, strings_in(coded))), self._ideal_bits()
        return coded, size, size if ideal is None else self._hyper_bytes + ideal / 8

    def _code_by_forward(self, x: Tensor) -> list[list[bytes]]:
        """Return the strings that the entropy models would write for what ``forward`` gives them."""
        strings = []

        def code(layer: Any, args: Any, kwargs: Any) -> None:
            given = inspect.signature(layer.forward).bind(*args, **kwargs).arguments
            if isinstance(layer, EntropyBottleneck):
                strings.append(layer.compress(given["x"]))
            elif isinstance(layer, GaussianMixtureConditional):
                strings.append([layer.compress(*(given[name] for name in _OF_MIXTURES))[0][0]])
            else:
                indexes = layer.build_indexes(given["scales"].expand_as(given["inputs"]))
                strings.append(layer.compress(given["inputs"], indexes, given.get("means")))

        with ExitStack() as hooks:
            for layer in self._model.modules():
                if isinstance(layer, EntropyBottleneck | GaussianConditional):
                    hooks.enter_context(layer.register_forward_pre_hook(code, with_kwargs=True))
            self._adapter.forward(x)
        return strings

    def picture(self, x: Tensor) -> Tensor:
        """Return the picture of ``code``. That of ``forward`` may be rounded otherwise, as ``mbt2018``'s is."""
        return self.code(x).picture

    def _record_results_of(self, layer: Any, is_hyper: bool) -> None:
        """Wrap a layer's methods to record its symbols and scale bands, or the bytes of a hyper-latent."""

        def wrap(name: str, note: Callable[..., None]) -> None:
            method = getattr(layer, name)

            def recording(*args: Any, **kwargs: Any) -> Any:
                result = method(*args, **kwargs)
                note(result)
                return result

            setattr(layer, name, recording)

        def note_strings(strings: list[bytes]) -> None:
            self._hyper_bytes += sum(map(len, strings))

        if is_hyper:
            wrap("compress", note_strings)
            return

        def note_symbols(result: Tensor) -> None:
            if not result.is_floating_point():
                self._symbols.append(result)
                if isinstance(layer, EntropyBottleneck):  # each channel has a prior of its own
                    self._bands.append(layer._build_indexes(result.shape))

        wrap("quantize", note_symbols)
        if isinstance(layer, GaussianConditional):
            wrap("build_indexes", lambda indexes: self._bands.append(indexes // _SCALES_PER_BAND))

    def _ideal_bits(self) -> float | None:
        """Return the recorded symbols' bits by their histograms, or None if they cannot be paired with their scales."""
        if not self._symbols or [part.numel() for part in self._symbols] != [part.numel() for part in self._bands]:
            return None
        symbols, bands = (torch.cat([part.flatten().cpu() for part in parts]) for parts in (self._symbols, self._bands))
        counts = ((bands.long() << 32) + symbols.abs()).unique(return_counts=True)[1].double()
        totals = bands.unique(return_counts=True)[1].double()
        return float(symbols.count_nonzero() + totals @ totals.log2() - counts @ counts.log2())


class ChannelBaseline:
    """The baseline of a model that was made for a channel, and has no rounding to go back to: that model itself."""

    def __init__(self, model: nn.Module) -> None:
        self._adapter = ModelAdapter(copy_of(model), "be calibrated")

    def code(self, x: Tensor) -> BaselineResult:
        with self._adapter.running() as running:
            size, picture = running.size_and_picture(x)
        return BaselineResult(size, size, picture)

    def picture(self, x: Tensor) -> Tensor:
        with self._adapter.running(simulate=True) as running:
            return picture_in(ModelAdapter(running.model).forward(x))


def _restore_class(module: nn.Module) -> None:
    kind = stock_class_of(module)
    if isinstance(module, RCCSliceLatentCodec):
        kind = type(kind.__name__, (_RoundedSlices, kind), {"walk": kind.walk})  # type: ignore[attr-defined]
    elif methods_for(kind) is FactorizedMethods:  # CompressAI's own compress fails in one or three dimensions
        kind = type(kind.__name__, (FactorizedMethods, kind), {})
    module.__class__ = _STOCK.get(kind, kind)


def _update_tables(layer: Any) -> None:
    if isinstance(layer, EntropyBottleneck):
        layer.update(force=True)
    else:
        layer.update_scale_table(layer.scale_table.tolist() or get_scale_table(), force=True)
