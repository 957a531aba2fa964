"""Shifting a model's latents without changing its code, by adding an offset to what each analysis step returns."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

Offsets = dict[str, Tensor]  # by the name of the step
Change = Callable[..., Tensor]  # takes the step's name, its method and that method's arguments


@contextmanager
def changing(model: nn.Module, steps: list[str], change: Change) -> Iterator[None]:
    """Pass every call of ``steps`` through ``change``, on this model alone."""
    with ExitStack() as stack:
        for step in steps:
            path, _, name = step.rpartition(".")
            owner = model.get_submodule(path)
            own, method = vars(owner), getattr(owner, name)
            stack.callback(partial(own.__setitem__, name, method) if name in own else partial(own.pop, name))
            own[name] = partial(change, step, method)
        yield


def moved(model: nn.Module, offsets: Offsets) -> Any:
    """Return a context in which ``model`` codes its latents plus ``offsets``."""

    def change(step: str, method: Callable[..., Tensor], *arguments: Any, **named: Any) -> Tensor:
        latents = method(*arguments, **named)
        return latents + offsets[step].to(latents)

    return changing(model, list(offsets), change)
