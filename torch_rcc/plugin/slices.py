"""A slice-by-slice entropy model that is written once, for training, encoding and decoding."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from compressai.latent_codecs import LatentCodec
from torch import Tensor

from torch_rcc.adapter.calling.precision import PortablePriors, Suspendable
from torch_rcc.adapter.calling.released_rules import or_as_earlier_releases
from torch_rcc.channels import Channel
from torch_rcc.errors import RCCError
from torch_rcc.plugin.conditional import RCCGaussianConditional
from torch_rcc.plugin.latent_codecs import Strings, only_stream
from torch_rcc.support.devices import portable

Exchange = Callable[[Any, Tensor, Tensor | None], Tensor]
NumberedExchange = Callable[[int, Any, Tensor, Tensor | None], Tensor]  # takes the number of the pass first


class RCCSliceLatentCodec(LatentCodec):
    """A base class for latent codecs that send ``y`` slice by slice. Subclass it and write ``walk``.

    It takes the place of ``"y"`` in CompressAI's ``HyperpriorLatentCodec``.

    All slices go into one string. While coding, ``walk`` runs in float64, so that files decode anywhere.
    """

    def __init__(self, *, channel: Channel | None = None) -> None:
        super().__init__()
        self.gaussian_conditional = RCCGaussianConditional(channel=channel)

    def walk(self, side: Tensor, exchange: Exchange) -> Tensor:
        """Return the decoded latent, given the side information.

        ``exchange(index, scales, means)`` sends or receives ``y[index]``, and returns its sample. ``index`` is anything
        that indexes a tensor and keeps the batch first, such as ``numpy.s_[:, 8:16]``. ``means`` may be None. Since
        ``walk`` never sees ``y``, it cannot use what the decoder lacks.
        """
        raise NotImplementedError

    def forward(self, y: Tensor, side: Tensor) -> dict[str, Any]:
        conditional, likelihoods = self.gaussian_conditional, []
        sender = None if conditional.channel.adds_noise else conditional.channel.sender()

        def exchange(number: int, index: Any, scales: Tensor, means: Tensor | None) -> Tensor:
            part = y[index] if sender is None else conditional.channel.for_priors(y)[index]
            z = (conditional.channel.draw if sender is None else sender.send)(part, scales, means, pass_number=number)
            likelihoods.append(conditional.channel.likelihoods(part, z, scales, means, number).flatten(1))
            return z

        y_hat = self._walk(side, exchange, is_coding=sender is not None)
        return {"likelihoods": {"y": torch.cat(likelihoods, dim=1).float().to(y.device)}, "y_hat": y_hat}

    def compress(self, y: Tensor, side: Tensor) -> dict[str, Any]:
        channel = self.gaussian_conditional.channel
        sender, latent = channel.sender(), channel.for_priors(y)

        def send(number: int, index: Any, scales: Tensor, means: Tensor | None) -> Tensor:
            return sender.send(latent[index], scales, means, pass_number=number)

        y_hat = self._walk(side, send, is_coding=True)
        return {"strings": [sender.finish()], "shape": y.shape[1:], "y_hat": y_hat}

    def decompress(self, strings: Strings, shape: Any, side: Tensor, **kwargs: Any) -> dict[str, Any]:
        def decode() -> Tensor:
            receiver = self.gaussian_conditional.channel.receiver(only_stream(strings))

            def receive(number: int, index: Any, scales: Tensor, means: Tensor | None) -> Tensor:
                return receiver.receive(scales, means, pass_number=number)

            y_hat = self._walk(side, receive, is_coding=True)
            receiver.finish()
            return y_hat

        return {"y_hat": or_as_earlier_releases(decode)}

    def _walk(self, side: Tensor, exchange: NumberedExchange, is_coding: bool) -> Tensor:
        conditional, call, passes = self.gaussian_conditional, Suspendable(), 0
        is_wide = is_coding and conditional.channel.is_portable

        def numbered(index: Any, scales: Tensor, means: Tensor | None = None) -> Tensor:
            nonlocal passes
            passes += 1
            with call.suspended():
                return exchange(passes - 1, index, *conditional.prior(portable(scales) if is_wide else scales, means))

        with PortablePriors(self, (), call.is_suspended) if is_wide else nullcontext():
            y_hat = self.walk(portable(side) if is_wide else side, numbered)
        if not passes:
            raise RCCError(f"the walk of {type(self).__name__} never calls exchange, so nothing is sent")
        return conditional.as_model_tensor(y_hat) if is_coding else y_hat
