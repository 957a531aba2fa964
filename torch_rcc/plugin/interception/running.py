"""Running one of a model's own methods under interception."""

import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import count
from typing import Any

import torch
from compressai.entropy_models import EntropyModel
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_rcc.adapter.calling.arguments import completed
from torch_rcc.adapter.calling.fitting import with_arguments_for
from torch_rcc.adapter.calling.methods import call_with_coded, picture_in
from torch_rcc.adapter.calling.precision import PortablePriors, allow_any_dtype, without_autocast
from torch_rcc.adapter.calling.protocol import arguments_of
from torch_rcc.channels.layer import is_portable
from torch_rcc.plugin.interception import rans
from torch_rcc.plugin.interception.coding_call import CURRENT, CodingCall, as_current
from torch_rcc.plugin.interception.coding_mode import CodingMode, SavedTensors
from torch_rcc.plugin.interception.forward_call import ForwardCall, ForwardMode
from torch_rcc.plugin.interception.rebinding import WITHOUT_A_GPU, rebound_copy
from torch_rcc.plugin.interception.transport import Transport
from torch_rcc.support.copies import isolated_copy, private_copy
from torch_rcc.support.devices import a_weight_of, cast_like
from torch_rcc.support.nested import mapped, replaced


@contextmanager
def _during(call: CodingCall | ForwardCall, *contexts: AbstractContextManager[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for context in (as_current(call), *contexts):
            stack.enter_context(context)
        yield


def run_forward(model: Any, call: ForwardCall, x: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Run the ``forward`` that the author of a converted ``model`` wrote."""
    kwargs, kind = completed(model, "forward", (x, *args), kwargs), model.stock_class
    if call.expects_checkpoints and torch.is_grad_enabled():
        model = rebound_copy(model, ((checkpoint, _checkpoint_in_call),), kind)
        kind = type(model)
    call.picture = x.shape
    with _during(call, ForwardMode(call)):
        return kind.forward(model, x, *args, **kwargs)


def _checkpoint_in_call(function: Callable[..., Any], *inputs: Any, **options: Any) -> Any:
    """Call torch's ``checkpoint`` so that its recomputation is intercepted too, from the same state."""
    start, runs = CURRENT.get().snapshot(), count()

    def intercepted(*args: Any, **kwargs: Any) -> Any:
        if next(runs) == 0:
            return function(*args, **kwargs)
        again = start.snapshot()
        with _during(again, ForwardMode(again)):
            return function(*args, **kwargs)

    options.update(use_reentrant=False, preserve_rng_state=True)
    return checkpoint(intercepted, *inputs, **options)


class MethodRunner:
    """Runs ``compress`` and ``decompress`` on one private copy of a converted model.

    Args:
        narrow: The names of the weights with which the decoder computes no prior. None leaves every precision as it is.

    Attributes:
        copy: The private copy.
        call: The state of the last call, or of the one under way.
        observers: Further contexts in which to run the methods.
    """

    call: CodingCall

    def __init__(self, model: Any, transport: Transport, narrow: Collection[str] | None) -> None:
        self._model, self.transport, self._narrow = model, transport, narrow if is_portable(model) else None
        own = model if torch.is_grad_enabled() and not transport.is_real else isolated_copy(model)
        self.copy = rebound_copy(own, (*rans.STAND_INS, *WITHOUT_A_GPU), model.stock_class)
        allow_any_dtype(self.copy)
        rans.replace_autoregressive_loop(self.copy)
        for module in self.copy.modules():
            if isinstance(module, EntropyModel):
                module.entropy_coder = rans.ChannelEntropyCoder()
        self.picture: torch.Size | None = None
        self.observers: list[AbstractContextManager[Any]] = []

    def compress(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        self.picture = x.shape
        if arguments_of(self._model):
            self._model = with_arguments_for(private_copy(self._model), x)
        return self._run("compress", x, *args, **kwargs)

    def decompress(self, *args: Any, **kwargs: Any) -> Any:
        output = self._run("decompress", *args, **kwargs)
        like = a_weight_of(self._model)
        return mapped(lambda each: cast_like(each, like), output)

    def decode(self, coded: Any) -> Tensor:
        """Return the picture for a result of ``compress``."""
        return picture_in(call_with_coded(self.decompress, self._model, coded))

    def mixed_up_layers(self) -> tuple[str, str] | None:
        """Return the names of two entropy models, if the second has read a string that the first wrote."""
        if self.transport.mixed_up is None:
            return None
        names = {layer: name.removesuffix(".channel") for name, layer in self.copy.named_modules()}
        writer, reader = self.transport.mixed_up
        return names[writer], names[reader]

    def _run(self, name: str, *args: Any, **kwargs: Any) -> Any:
        kwargs = completed(self._model, name, args, kwargs)
        call = self.call = CodingCall(self.transport, self._narrow is not None, name == "compress")
        contexts: list[AbstractContextManager[Any]] = []
        saved = SavedTensors() if not self.transport.is_real and torch.is_grad_enabled() else None
        if self.transport.is_real:
            contexts.append(without_autocast(self.copy))
        if self._narrow is not None:
            contexts.append(PortablePriors(self.copy, self._narrow, call.is_suspended))
        contexts += [*([saved] if saved else []), CodingMode(call, self.picture, saved), *self.observers]
        method = inspect.unwrap(getattr(type(self.copy), name), stop=lambda each: not _is_inference_mode_wrapper(each))
        with _during(call, *contexts):
            result = method(self.copy, *args, **kwargs)
        call.finish()
        return result


def with_picture(output: Any, picture: Tensor, model: nn.Module) -> Any:
    """Return ``output`` with ``picture`` in place of its own, in the dtype and on the device of ``model``."""
    like, old = a_weight_of(model), picture_in(output)
    return replaced(output, lambda path, item: cast_like(picture, like) if item is old else item)


def _is_inference_mode_wrapper(function: Any) -> bool:
    """Tell whether ``function`` is the wrapper that ``torch.inference_mode`` puts around a method.

    It is removed, since that mode cannot be undone from inside, and simulated coding needs gradients.
    """
    cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    return any(isinstance(getattr(value, "__self__", None), torch.inference_mode) for value in cells)
