"""CompressAI's latent codecs, through channels. Each takes the arguments of the class that it extends.

    RCCHyperLatentCodec ── side information ──► RCCChannelGroupsLatentCodec
                                                 └► RCCCheckerboardLatentCodec
                                                     └► RCCGaussianLatentCodec

While coding, the side information is float64, and the networks downstream run in float64 too.
CompressAI's ``HyperpriorLatentCodec`` joins them unchanged.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from compressai import latent_codecs as stock
from torch import Tensor

from torch_rcc.channels import Channel
from torch_rcc.errors import RCCError
from torch_rcc.plugin.bottleneck import RCCEntropyBottleneck
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.portable import follow, masked_convolution, matching
from torch_rcc.plugin.wavefront import Autoregression, is_causal
from torch_rcc.support.devices import cast_like

Strings = list[list[bytes]]


def _require(owner: object, part: object, kind: type) -> None:
    if not isinstance(part, kind):
        raise RCCError(f"{type(owner).__name__} needs an {kind.__name__}, not a {type(part).__name__}")


def only_stream(strings: Strings) -> list[bytes]:
    """Return the strings of the one stream in ``strings``. Raise if there are more streams, or none."""
    if len(strings) != 1:
        raise RCCError(f"expected the strings of one stream, and got {len(strings)} streams")
    return strings[0]


class RCCGaussianLatentCodec(stock.GaussianConditionalLatentCodec):
    """Sends ``y`` through ``channel``, under the scales and means in ``ctx_params``. It never rounds."""

    def __init__(self, *, channel: Channel | None = None, **kwargs: Any) -> None:
        if "gaussian_conditional" not in kwargs:
            kwargs["gaussian_conditional"] = RCCGaussianConditional(channel=channel)
        super().__init__(**kwargs)
        _require(self, self.gaussian_conditional, RCCGaussianConditional)

    def prior(self, ctx_params: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the scales and the means that ``ctx_params`` predicts."""
        return self.gaussian_conditional.prior(*super()._chunk(follow(self.entropy_parameters, ctx_params)))

    def forward(self, y: Tensor, ctx_params: Tensor) -> dict[str, Any]:
        conditional, prior = self.gaussian_conditional, self.prior(ctx_params)
        z = conditional.channel.sample(y, *prior)
        return {"likelihoods": {"y": conditional.likelihoods(y, z, *prior)}, "y_hat": z}

    def compress(self, y: Tensor, ctx_params: Tensor) -> dict[str, Any]:
        sender = self.gaussian_conditional.channel.sender()
        y = self.gaussian_conditional.as_model_tensor(y)  # under autocast too, y_hat must be the decoder's
        z = cast_like(sender.send(y, *self.prior(ctx_params)), y)
        return {"strings": [sender.finish()], "shape": y.shape[1:], "y_hat": z}

    def decompress(self, strings: Strings, shape: Any, ctx_params: Tensor, **kwargs: Any) -> dict[str, Any]:
        conditional = self.gaussian_conditional
        z = conditional.channel.decompress(only_stream(strings), *self.prior(ctx_params))
        return {"y_hat": conditional.as_model_tensor(z)}

    def _chunk(self, params: Tensor) -> tuple[Tensor, Tensor]:
        raise RCCError(  # the stock checkerboard calls this only in order to round
            "CompressAI's CheckerboardLatentCodec would train on rounded latents; "
            "pass it through torch_rcc.convert, or use RCCCheckerboardLatentCodec"
        )


class RCCBottleneckLatentCodec(stock.EntropyBottleneckLatentCodec):
    """Codes ``y`` with an entropy bottleneck, in any number of dimensions.

    CompressAI's own class keeps only the last two sides in ``shape``, which fails in one or three dimensions.
    """

    def compress(self, y: Tensor) -> dict[str, Any]:
        strings = [self.entropy_bottleneck.compress(y)]
        return {"strings": strings, "shape": y.shape[2:], **self.decompress(strings, y.shape[2:])}


class RCCHyperLatentCodec(stock.HyperLatentCodec):
    """Sends the hyper-latent through an ``RCCEntropyBottleneck``, and predicts the side information from its sample."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _require(self, self.entropy_bottleneck, RCCEntropyBottleneck)

    def forward(self, y: Tensor) -> dict[str, Any]:
        z, likelihoods = self.entropy_bottleneck(self.h_a(y))
        channel = self.entropy_bottleneck.channel
        side = follow(self.h_s, z if channel.adds_noise else channel.for_priors(z))
        return {"likelihoods": {"z": likelihoods}, "params": side}

    def compress(self, y: Tensor) -> dict[str, Any]:
        z = self.h_a(y)
        strings = [self.entropy_bottleneck.compress(z)]
        return {"strings": strings, "shape": z.shape[2:], **self.decompress(strings, z.shape[2:])}

    def decompress(self, strings: Strings, shape: Sequence[int], **kwargs: Any) -> dict[str, Any]:
        z = self.entropy_bottleneck.decompress(only_stream(strings), shape)
        return {"params": follow(self.h_s, self.entropy_bottleneck.channel.for_priors(z))}


class RCCCheckerboardLatentCodec(stock.CheckerboardLatentCodec):
    """Sends ``y`` as two checkerboard passes in one string. The second sees the first's sample, in training too."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _require(self, self.y, RCCGaussianLatentCodec)

    def forward(self, y: Tensor, side_params: Tensor) -> dict[str, Any]:
        conditional, halves, likelihoods = self.y.gaussian_conditional, self.unembed(y), []
        sender = None if conditional.channel.adds_noise else conditional.channel.sender()

        def exchange(half: int, scales: Tensor, means: Tensor | None) -> Tensor:
            part = halves[half]
            z = cast_like((conditional.channel.draw if sender is None else sender.send)(part, scales, means), part)
            likelihoods.append(conditional.likelihoods(part, z, scales, means))
            return z

        z = self._walk(side_params, exchange)
        return {"likelihoods": {"y": self.embed(torch.stack(likelihoods))}, "y_hat": z}

    def compress(self, y: Tensor, side_params: Tensor) -> dict[str, Any]:
        conditional = self.y.gaussian_conditional
        sender, halves = conditional.channel.sender(), self.unembed(conditional.as_model_tensor(y))
        z = self._walk(side_params, lambda half, *prior: cast_like(sender.send(halves[half], *prior), halves))
        return {"strings": [sender.finish()], "shape": y.shape[1:], "y_hat": z}

    def decompress(self, strings: Strings, shape: Any, side_params: Tensor, **kwargs: Any) -> dict[str, Any]:
        conditional = self.y.gaussian_conditional
        receiver = conditional.channel.receiver(only_stream(strings))
        z = self._walk(side_params, lambda half, *prior: conditional.as_model_tensor(receiver.receive(*prior)))
        receiver.finish()
        return {"y_hat": z}

    def _walk(self, side: Tensor, exchange: Callable[[int, Tensor, Tensor | None], Tensor]) -> Tensor:
        """Return the whole sample. ``exchange(half, scales, means)`` sends or receives each half, anchors first."""
        sides = self.unembed(side)

        def code(half: int, context: Tensor) -> Tensor:
            return exchange(half, *self.y.prior(follow(self.entropy_parameters, self.merge(context, sides[half]))))

        anchors = code(0, side.new_zeros(len(side), self.context_prediction.out_channels, *sides.shape[3:]))
        known = self.embed(torch.stack([anchors, torch.zeros_like(anchors)]))
        context = masked_convolution(self.context_prediction, matching(known, side))
        return self.embed(torch.stack([anchors, code(1, self.unembed(context)[1])]))


class RCCChannelGroupsLatentCodec(stock.ChannelGroupsLatentCodec):
    """Codes groups of latent channels in turn. CompressAI's class works too, but this keeps the context portable."""

    def _get_ctx_params(self, k: int, side_params: Tensor, y_hat_: list[Tensor]) -> Tensor:
        if k == 0:
            return side_params
        earlier = matching(self.merge_y(*y_hat_[:k]), side_params)
        return self.merge_params(follow(self.channel_context[f"y{k}"], earlier), side_params)

    def compress(self, y: Tensor, side_params: Tensor) -> dict[str, Any]:
        """Encode ``y`` in the model's dtype.

        The stock method keeps samples in the dtype of ``y``, which autocast makes narrower than the decoder's.
        """
        layer = next((layer for layer in self.modules() if isinstance(layer, RCCGaussianConditional)), None)
        return super().compress(y if layer is None else layer.as_model_tensor(y), side_params)

    def decompress(self, strings: Strings, shape: Sequence[Any], side_params: Tensor, **kwargs: Any) -> dict[str, Any]:
        each = len(strings) // len(self.groups)
        decoded: list[Tensor] = []
        for k in range(len(self.groups)):
            side = self._get_ctx_params(k, side_params, decoded)
            decoded.append(
                self.latent_codec[f"y{k}"].decompress(strings[k * each : (k + 1) * each], shape[k], side)["y_hat"]
            )
        return {"y_hat": torch.cat(decoded, dim=1)}


class RCCRasterScanLatentCodec(stock.RasterScanLatentCodec):
    """Codes ``y`` autoregressively, by wavefronts. Its ``gaussian_conditional`` is an ``RCCGaussianConditional``."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _require(self, self.gaussian_conditional, RCCGaussianConditional)
        if not is_causal(self.context_prediction):
            raise RCCError("context_prediction must be a square, padded MaskedConv2d of type A")

    def _autoregression(self) -> Autoregression:
        return Autoregression(self.context_prediction, self.entropy_parameters, self.gaussian_conditional)

    def forward(self, y: Tensor, params: Tensor) -> dict[str, Any]:
        z, likelihoods = self._autoregression().forward(y, params)
        return {"likelihoods": {"y": likelihoods}, "y_hat": z}

    def compress(self, y: Tensor, ctx_params: Tensor) -> dict[str, Any]:
        strings, z = self._autoregression().compress(y, ctx_params)
        return {"strings": [strings], "shape": y.shape[1:], "y_hat": z}

    def decompress(self, strings: Strings, shape: Any, ctx_params: Tensor, **kwargs: Any) -> dict[str, Any]:
        return {"y_hat": self._autoregression().decompress(only_stream(strings), ctx_params)}
