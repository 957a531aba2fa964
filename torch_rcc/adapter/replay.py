"""Recording the passes of one run of a model, and giving the same samples to another run in place of its coder."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from types import MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_rcc.channels.layer import CodingLayer
from torch_rcc.coding.header import ROUNDING_NOISE_SCALE
from torch_rcc.errors import RCCError
from torch_rcc.support.devices import cast_like

_SHAKE = 2e-6  # a few times the rounding error of float32


def shaken(x: Tensor) -> Tensor:
    """Return ``x`` with other last bits, if it holds floats."""
    if not x.is_floating_point():
        return x
    return x * (1 + _SHAKE * torch.arange(x.numel(), device=x.device).view(x.shape).sin().to(x.dtype))


class LoggedPass(NamedTuple):
    """What a channel layer was asked to send: the latent, the scales and any means. ``noise`` is its noise's size."""

    layer: str
    inputs: list[Tensor | None]
    noise: float


class OtherPasses(RCCError):
    """A run that is replayed asks for other passes than the recorded run had."""


class PassLog:
    """Stands between a model and its senders and receivers. It records their results, or replays those of another log.

    Attributes:
        sent: The passes that the model has asked to send in this run.
    """

    def __init__(self, model: nn.Module) -> None:
        """``model`` is a copy that serves nothing else. Its own later copies report to this log too."""
        self.start()
        for name, layer in model.named_modules():
            if isinstance(layer, CodingLayer):
                for end in ("sender", "receiver"):
                    vars(layer)[end] = MethodType(self._opener(name, end), layer)

    def start(self, recorded: "PassLog | None" = None, is_shaken: bool = False, only_noise: bool = False) -> None:
        """Start a run, which replays ``recorded`` if that is given.

        Args:
            is_shaken: Change the last bits of the samples.
            only_noise: Add the recorded noise to this run's own latents, where the two runs' latents differ.
        """
        self.sent: list[LoggedPass] = []
        self._results: dict[tuple[str, str], list[Any]] = defaultdict(list)  # by the layer and the method
        self._recorded, self._is_shaken, self._only_noise = recorded, is_shaken, only_noise

    def _opener(self, name: str, end: str) -> Callable[..., Any]:
        def opened(layer: CodingLayer, *args: Any, **kwargs: Any) -> Any:
            stream = getattr(type(layer), end)(layer, *args, **kwargs)
            noise = getattr(layer, "noise_scale", ROUNDING_NOISE_SCALE)
            for method in ("send", "flush", "finish") if end == "sender" else ("receive", "finish"):
                setattr(stream, method, self._logged(name, f"{end}.{method}", getattr(stream, method), noise))
            return stream

        return opened

    def _logged(self, layer: str, method: str, real: Callable[..., Any], noise: float) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            bound = inspect.signature(real).bind(*args, **kwargs)
            bound.apply_defaults()
            inputs, results = list(bound.arguments.values())[:3], self._results[layer, method]
            if method == "sender.send":
                self.sent.append(LoggedPass(layer, [each if each is None else each.clone() for each in inputs], noise))
            if self._recorded is None:
                result = real(*args, **kwargs)
            else:
                result = self._recorded._result(layer, method, len(results), inputs)
                result = shaken(result) if self._is_shaken and isinstance(result, Tensor) else result
                if self._only_noise and method == "sender.send":
                    recorded_latent: Any = self._recorded.sent[len(self.sent) - 1].inputs[0]
                    result = result + inputs[0] - cast_like(recorded_latent, result)
            results.append(result.clone() if isinstance(result, Tensor) else result)
            return result

        return call

    def _result(self, layer: str, method: str, number: int, inputs: list[Any]) -> Any:
        """Return the recorded result of a call. A sample takes the dtype and the device that the real one would."""
        results = self._results[layer, method]
        if number >= len(results):
            raise OtherPasses(f"the layer {layer} has more passes")
        if not isinstance(results[number], Tensor):
            return results[number]
        like = inputs[1] if method == "sender.send" else inputs[0]
        if like.shape != results[number].shape:
            raise OtherPasses(f"the layer {layer} has a pass of another shape")
        return cast_like(results[number], like).clone()
