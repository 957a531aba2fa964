"""Warning when a model does not train on its entropy layer's sample.

Many models keep only the likelihoods and round the latent by themselves. With a drop-in layer they would then train
on rounding and ship noise.
"""

import warnings
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.calling.precision import tensors_in
from torch_rcc.runtime.torch_internals import call_as_plain_tensors

_ADVICE = (
    "it would train on rounding, and then be coded with noise. Pass the whole model to torch_rcc.convert, which "
    "reaches its rounding, or use the layer's first output"
)
_watched: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()


def warn_of_rounding(layer: object, sign: str) -> None:
    """Warn that a model seems to train on rounding. ``sign`` is the evidence, worded to precede the layer's name."""
    warnings.warn(f"{sign} {type(layer).__name__}: {getattr(layer, 'rounding_advice', _ADVICE)}", stacklevel=3)


class _Sample(Tensor):
    """A tensor that warns when it is freed, unless something other than rounding was computed from it."""

    alarm: weakref.finalize

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") not in ("__get__", "size", "dim", "round"):
            for value in tensors_in((args, kwargs)):
                if isinstance(value, cls):
                    value.alarm.detach()
        return call_as_plain_tensors(function, types, args, kwargs or {})

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)


def watched(layer: nn.Module, z: Tensor) -> Tensor:
    """Return ``z``, made to warn if the model drops it or only rounds it.

    Only a layer's first sample in training is watched, so training is no slower.
    """
    if torch.compiler.is_compiling() or not layer.training or type(z) is not Tensor or layer in _watched:
        return z
    _watched.add(layer)
    sample = z.as_subclass(_Sample)
    sample.alarm = weakref.finalize(sample, warn_of_rounding, layer, "the model drops or rounds the sample of its")
    sample.alarm.atexit = False
    return sample
