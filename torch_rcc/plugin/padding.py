"""Advising the user to pad, when a model fails on an input whose sides are not the multiples that it needs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from torch import Tensor

from torch_rcc.calling import USUAL_MULTIPLE
from torch_rcc.errors import RCCError, ShapeMismatch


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
