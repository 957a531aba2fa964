"""Telling the user of two common mistakes: training on rounding, and an input that is not padded.

Many models keep only the likelihoods of an entropy model, and round the latent by themselves. With a drop-in layer they
would then train on rounding, and be coded with noise.
"""

import warnings
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling import USUAL_MULTIPLE
from torch_rcc.errors import RCCError, ShapeMismatch
from torch_rcc.support.nested import tensors_in
from torch_rcc.support.torch_internals import call_as_plain_tensors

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


def padding_advice(x: Tensor, multiple: int = USUAL_MULTIPLE) -> ShapeMismatch:
    return ShapeMismatch(
        f"x is {tuple(x.shape[2:])}; pad it to multiples of {multiple}, or use ImageCodec or TensorCodec, which do"
    )


def advising_to_pad(x: Tensor, multiple: int = USUAL_MULTIPLE) -> AbstractContextManager[None]:
    """Return a context that turns a failure on an unpadded ``x`` into advice to pad.

    Many sizes work by luck, so the advice comes only after a failure.
    """
    return _advising(x, multiple) if any(side % multiple for side in x.shape[2:]) else nullcontext()


@contextmanager
def _advising(x: Tensor, multiple: int) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, AssertionError) as error:
        if isinstance(error, RCCError) and not isinstance(error, ShapeMismatch):
            raise
        raise padding_advice(x, multiple) from error
