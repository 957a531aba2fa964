"""Shifting a model's latents without changing its code, by adding an offset to what each analysis step returns."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from torch import Tensor, nn

from torch_rcc.calling.protocol import as_codec_model
from torch_rcc.channels.layer import main_channels
from torch_rcc.checkpoints.import_paths import is_import_path
from torch_rcc.errors import RCCError
from torch_rcc.metrics.distortions import SMALLEST_SIDES, Distortion

Offsets = dict[str, Tensor]  # by the name of the step
Change = Callable[..., Tensor]  # takes the step's name, its method and that method's arguments


def analysis_steps(model: nn.Module) -> list[str]:
    """Return the names of the methods that give the latent, and then any hyper-latents."""
    if not main_channels(model):
        raise cannot_refine(model, "it rounds its latents, so its loss has no gradient; convert or calibrate it first")
    if steps := as_codec_model(model).analysis_steps:
        return list(steps)
    names = [name for name, _ in model.named_modules() if name == "g_a" or name.rpartition(".")[2] == "h_a"]
    if "g_a" not in names:
        raise cannot_refine(model, "it has no g_a, so its latents cannot be found")
    return [f"{name}.forward" for name in sorted(names, key=lambda name: name != "g_a")]


def metric_of(model: nn.Module) -> Distortion:
    """Return the distortion that the model was made for, or the MSE if only its import path is known."""
    metric = as_codec_model(model).rcc_metric
    if callable(metric) or (isinstance(metric, str) and metric in SMALLEST_SIDES):
        return metric
    if not (isinstance(metric, str) and is_import_path(metric)):
        raise RCCError(f"rcc_metric must be a function or one of {', '.join(SMALLEST_SIDES)}, not {metric!r}")
    _warn_of_missing(metric)
    return "mse"


@cache
def _warn_of_missing(distortion: str) -> None:
    logging.getLogger("torch_rcc").warning(
        "torch_rcc: this model was trained for the distortion %r, and code that a file names is never imported, so "
        "the MSE stands in for it. If you trust it, give it as --distortion, or as model.rcc_metric.",
        distortion,
    )


def cannot_refine(model: nn.Module, why: str) -> RCCError:
    return RCCError(f"{type(model).__name__} cannot be refined: {why}")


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
