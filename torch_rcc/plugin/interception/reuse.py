"""Running each network once, when a training step goes through both ``compress`` and ``decompress``.

The decoder predicts the priors that the encoder has just predicted, from the same samples. So a module that is given
the same inputs again returns its earlier result, which also spares the backward pass.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from compressai.entropy_models import EntropyModel
from torch import Tensor, nn

from torch_rcc.plugin.interception.coding_call import CURRENT
from torch_rcc.support.nested import mapped, tensors_in
from torch_rcc.support.torch_internals import is_compiled


def reuse_results(model: nn.Module) -> None:
    """Make the largest modules that hold no entropy model remember their results. ``model`` is a private copy."""
    for child in model.children():
        if any(isinstance(part, EntropyModel) for part in child.modules()) or type(child).forward is nn.Module.forward:
            if not isinstance(child, EntropyModel):
                reuse_results(child)
        elif not isinstance(child, torch.jit.ScriptModule) and not is_compiled(child):
            vars(child)["forward"] = partial(_cached_forward, child.forward, [])


def _cached_forward(forward: Callable[..., Any], results: list[Any], *args: Any, **kwargs: Any) -> Any:
    call = CURRENT.get()
    if call is None or call.is_suspended():
        return forward(*args, **kwargs)
    with call.suspended():  # copies are kept, since the model may change either in place
        inputs = [each.detach().clone() for each in tensors_in((args, kwargs))]
        others = repr(mapped(lambda each: each.shape, (args, kwargs)))  # type: ignore[arg-type, return-value]
        if (
            not call.is_encoding
            and results
            and results[0][0] == others
            and all(map(torch.equal, inputs, results[0][1]))
        ):
            return mapped(Tensor.clone, results.pop(0)[2])
    output = forward(*args, **kwargs)
    if call.is_encoding:
        with call.suspended():
            results.append((others, inputs, mapped(Tensor.clone, output)))
    return output
