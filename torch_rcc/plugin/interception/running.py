"""Running one of a model's own methods under interception."""

import inspect
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from compressai.entropy_models import EntropyModel
from torch import Tensor, nn

from torch_rcc.calling import decompress_arguments, picture_in
from torch_rcc.plugin.interception import rans
from torch_rcc.plugin.interception.call import CURRENT, Call, CodingCall
from torch_rcc.plugin.interception.coding import CodingMode
from torch_rcc.plugin.interception.precision import PortablePriors
from torch_rcc.plugin.interception.rebinding import WITHOUT_A_GPU, twin_of
from torch_rcc.plugin.interception.training import ForwardCall, ForwardMode
from torch_rcc.plugin.interception.wires import Wire


@contextmanager
def _during(call: Call, *contexts: AbstractContextManager[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(CURRENT.reset, CURRENT.set(call))
        for context in contexts:
            stack.enter_context(context)
        yield


def stock_twin(model: Any) -> Any:
    """Return ``model`` as its author's class, with the stand-ins for rANS."""
    twin = twin_of(model, (*rans.STAND_INS, *WITHOUT_A_GPU), model.stock_class)
    for module in twin.modules():
        if isinstance(module, EntropyModel):
            module.entropy_coder = rans.EntropyCoder()
    return twin


def run_forward(model: nn.Module, stock_class: Any, call: ForwardCall, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    with _during(call, ForwardMode(call, x.shape)):
        return stock_class.forward(model, x, *args, **kwargs)


class Coder:
    """Runs ``compress`` and ``decompress`` over one wire.

    Args:
        narrow: The names of the weights on which no prior depends. None leaves every precision as it is.

    Attributes:
        call: The last one, or the one under way.
        observers: Further contexts to run them in.
    """

    call: CodingCall

    def __init__(self, model: nn.Module, wire: Wire, narrow: Collection[str] | None) -> None:
        self._model, self.wire, self._narrow = model, wire, narrow
        self.picture: torch.Size | None = None
        self.observers: list[AbstractContextManager[Any]] = []

    def compress(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        self.picture = x.shape
        return self._run("compress", x, *args, **kwargs)

    def decompress(self, *args: Any, **kwargs: Any) -> Any:
        output = self._run("decompress", *args, **kwargs)
        like = next(self._model.parameters())
        picture = picture_in(output).to(like.dtype).to(like.device)
        return picture if isinstance(output, Tensor) else {**output, "x_hat": picture}

    def decode(self, coded: Any) -> Tensor:
        """Return the picture for a result of ``compress``."""
        positional, named = decompress_arguments(self._model, coded)
        return picture_in(self.decompress(*positional, **named))

    def _run(self, name: str, *args: Any, **kwargs: Any) -> Any:
        twin = stock_twin(self._model)
        call = self.call = CodingCall(self.wire, self._narrow is not None, name == "compress")
        contexts: list[AbstractContextManager[Any]] = []
        if self._narrow is not None:
            device = next(twin.parameters()).device
            contexts += [torch.autocast(kind, enabled=False) for kind in {"cpu", device.type}]
            contexts.append(PortablePriors(twin, self._narrow, lambda: call.is_aside))
        method = inspect.unwrap(getattr(type(twin), name), stop=lambda function: not _only_stops_gradients(function))
        with _during(call, *contexts, CodingMode(call, self.picture), *self.observers):
            result = method(twin, *args, **kwargs)
        call.finish()
        return result


def _only_stops_gradients(function: Any) -> bool:
    """``inference_mode`` cannot be undone from inside, and a rehearsal needs gradients."""
    cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    return any(isinstance(getattr(value, "__self__", None), torch.inference_mode) for value in cells)
