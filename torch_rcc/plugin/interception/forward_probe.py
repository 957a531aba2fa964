"""Testing at conversion that a model's own ``forward`` trains on what its ``compress`` and ``decompress`` send.

Both are run with a fixed shift in place of the noise, and must give the same picture and the same priors.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from compressai.entropy_models import EntropyModel
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_rcc.adapter.calling import picture_in
from torch_rcc.adapter.calling.fitting import has_tensors
from torch_rcc.adapter.calling.precision import name_of
from torch_rcc.adapter.calling.side_information import are_alike
from torch_rcc.adapter.clamps import clamped_alike
from torch_rcc.channels import Channel, configure
from torch_rcc.channels.layer import CodingLayer, coding_layers, main_channels
from torch_rcc.errors import ArgumentsRefused, ModelRefused, RCCError, described
from torch_rcc.plugin.interception.coding_call import CURRENT
from torch_rcc.plugin.interception.forward_call import ForwardCall, ForwardPass, Sampling, UnexpectedCheckpoint
from torch_rcc.plugin.interception.running import run_forward
from torch_rcc.plugin.interception.shifted import ShiftedRun, have_same_values, shift_of
from torch_rcc.support.copies import copy_of, isolated_copy
from torch_rcc.support.nested import fields_of, tensors_in
from torch_rcc.support.torch_internals import TorchDispatchMode

_RELATIVE_CHANGE, _CHANGE_FROM_ZERO = 0.05, 0.3
_EFFECTS_OF_ROUNDING = 10  # a rounding moves a sample by at most four times the 0.25 of ``effect_of_fractions``


@dataclass(frozen=True, kw_only=True)
class ForwardFindings:
    """What conversion has found out about a model's ``forward``.

    Attributes:
        training_fault: Why the model's ``forward`` cannot stand for the channel, if it cannot.
        likelihood_names: What ``forward`` calls the likelihoods of the latent and of the hyper-latent.
        gated_sampling: How ``forward`` gets the samples of a gated channel. None if only the coding methods can.
        can_gate_hyper_latents: False if ``forward`` supports gates on its main latents alone.
        has_more_outputs: Whether ``forward`` returns more than the picture and the likelihoods.
        has_checkpoints: Whether ``forward`` quantises under gradient checkpointing.
        picture_position: If ``forward`` returns a tuple or a list, the place of the picture in it.
        has_other_picture: Whether ``forward`` codes the latents that ``compress`` does, and yet makes quite another
            picture of them than ``decompress``.
    """

    training_fault: str | None = None
    likelihood_names: tuple[str, str] = ("y", "z")
    gated_sampling: Sampling | None = None
    can_gate_hyper_latents: bool = True
    has_more_outputs: bool = False
    has_checkpoints: bool = False
    picture_position: int | None = None
    has_other_picture: bool = False


class _GatedCall(ForwardCall):
    """A call of ``forward`` that acts as if the main latents had gates, and perhaps the hyper-latents too."""

    gates_hyper_latents = False

    def has_gate(self, channel: Channel) -> bool:
        return self.gates_hyper_latents or not channel.fixed_method


class _MarkedCall(ForwardCall):
    """A call of ``forward`` that multiplies each pass's likelihoods by a 1 of its own, which a gradient can find."""

    def __init__(self, main_channel: Channel) -> None:
        super().__init__(main_channel)
        self.marks: dict[Any, Tensor] = {}

    def plain_likelihoods(self, step: ForwardPass, *sample_and_prior: Any) -> Tensor:
        mark = self.marks.setdefault(step.number, torch.ones((), requires_grad=True))
        return mark * super().plain_likelihoods(step, *sample_and_prior)


class WithoutDropout(TorchFunctionMode):
    """A context in which every kind of dropout does nothing."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0] if "dropout" in name_of(function) else function(*args, **(kwargs or {}))


def probe_forward(model: Any, run: ShiftedRun) -> ForwardFindings:
    """Compare ``forward`` with ``run``, and again with other weights, since a branch may start with a weight of 0."""
    try:
        output, call = _shifted_forward(model, run.x, training=False)
    except ArgumentsRefused:
        raise
    except Exception as error:  # the user's code can raise anything
        return ForwardFindings(
            training_fault=str(error) if isinstance(error, RCCError) else f"its forward fails: {described(error)}"
        )
    if not call.layer_calls:
        raise ModelRefused("its forward uses none of its entropy models, so it is not the codec that compress runs")
    has_likelihoods = isinstance(output, Mapping) and isinstance(output.get("likelihoods"), dict)
    if (position := _picture_position(output, run)) is not None:
        found = ForwardFindings(picture_position=position, has_more_outputs=True)
    elif has_likelihoods and has_tensors([output[name] for name in output if name != "likelihoods"]):
        found = ForwardFindings(
            likelihood_names=_names_in(output["likelihoods"]),
            has_more_outputs=output.keys() != {"x_hat", "likelihoods"},
            has_other_picture=_has_other_picture(run, call, output),
        )
    else:
        return ForwardFindings(training_fault='its forward does not return "x_hat" and "likelihoods"')
    fault = _difference(model, run, call, output, training=False)
    runs = [(model, run)] if fault else _with_perturbed(model, run)
    fault = fault or next(filter(None, (_training_fault(*each) for each in runs)), None)
    if fault:
        return replace(found, training_fault=fault)
    has_checkpoints, fault = checkpoint_findings(model, run.x, lambda: ForwardCall(main_channels(model)[0]))
    ways = [(way, gates) for gates in (True, False) for way in (Sampling.AT_LAYER, Sampling.IN_PLACE_OF_LATENT)]
    sampling, gates = next((way for way in ways if _supports_gates(*runs[-1], *way)), (None, True))
    found = replace(found, gated_sampling=sampling, can_gate_hyper_latents=gates)
    return replace(found, training_fault=fault, has_checkpoints=has_checkpoints)


def _with_perturbed(model: Any, run: ShiftedRun) -> list[tuple[Any, ShiftedRun]]:
    with suppress(Exception):  # other weights need not make a model that runs
        if (other := ShiftedRun(changed := perturbed(model), run.x)).picture.isfinite().all():
            return [(model, run), (changed, other)]
    return [(model, run)]


def perturbed(model: Any) -> Any:
    """Return a copy whose every weight is a little different. Those that are all zero move well away from it."""
    model, generator = copy_of(model), torch.Generator().manual_seed(0)
    for module in model.modules():
        if isinstance(module, EntropyModel | CodingLayer):
            continue
        buffers = [each for each in module.buffers(recurse=False) if not each.any()]
        for weight in (*nn.Module.parameters(module, recurse=False), *buffers):
            if weight.is_floating_point() and weight.numel():
                noise = torch.randn(weight.shape, generator=generator).to(weight.dtype).to(weight.device)
                if weight.abs().max() > 1e-3:
                    weight.data *= 1 + _RELATIVE_CHANGE * noise
                else:
                    weight.data += _CHANGE_FROM_ZERO * (noise / weight[0].numel() ** 0.5 if weight.ndim > 1 else 1)
    return model


def in_mode(model: Any, training: bool) -> Any:
    """Set a private copy's mode, and return it. Regularisers such as dropout and batch norm stay in ``eval()`` mode."""
    for module in model.modules():
        kind = type(module).__name__
        is_regulariser = hasattr(module, "track_running_stats") or "Drop" in kind or kind == "StochasticDepth"
        module.training = training and not is_regulariser
    return model


def _shifted(channel: CodingLayer, y: Tensor, means: Tensor | None = None) -> Tensor:
    return y + shift_of(channel)


def _shifted_forward(
    model: Any, x: Tensor, training: bool, sampling: Sampling = Sampling.AT_ROUNDING, gates_hyper_latents: bool = False
) -> tuple[Any, ForwardCall]:
    model = _shifted_copy(model, training)
    call = _GatedCall(main_channels(model)[0], sampling)
    call.expects_checkpoints, call.gates_hyper_latents = True, gates_hyper_latents
    with WithoutDropout(), torch.set_grad_enabled(sampling == Sampling.IN_PLACE_OF_LATENT):
        return run_forward(model, call, x), call


def _shifted_copy(model: Any, training: bool) -> Any:
    model = in_mode(isolated_copy(model), training)
    configure(model, simulate=True)
    for channel in coding_layers(model):
        vars(channel)["add_noise"] = partial(_shifted, channel)
    return model


def _charged_priors(model: Any, x: Tensor, training: bool) -> list[tuple[Tensor, Tensor]]:
    """Return the priors of the passes that count in the ``likelihoods`` of ``forward``. Any others are for a log."""
    model = _shifted_copy(model, training)
    call = _MarkedCall(main_channels(model)[0])
    call.expects_checkpoints = True
    with suppress(Exception), WithoutDropout(), torch.enable_grad():  # the user's code can raise anything
        total = torch.stack([part.sum() for part in tensors_in(run_forward(model, call, x)["likelihoods"])]).sum()
        slopes = torch.autograd.grad(total, [*call.marks.values()], allow_unused=True)
        return [prior for prior, slope in zip(call.priors, slopes, strict=True) if slope is not None]
    return []


def _training_fault(model: Any, run: ShiftedRun) -> str | None:
    """Return how ``forward`` in ``train()`` mode fails or differs from the coding in ``run``, or None if they agree."""
    try:
        output, call = _shifted_forward(model, run.x, training=True)
    except Exception as error:  # the user's code can raise anything
        return str(error) if isinstance(error, RCCError) else f"its forward fails: {described(error)}"
    return _difference(model, run, call, output, training=True)


def _supports_gates(model: Any, run: ShiftedRun, sampling: Sampling, gates_hyper_latents: bool) -> bool:
    """Tell whether ``forward`` gives the same results when its entropy models draw the samples, as gates need."""
    try:
        output, call = _shifted_forward(model, run.x, True, sampling, gates_hyper_latents)
    except Exception:  # the user's code can raise anything
        return False
    # A gate has offsets for each pass, so forward and compress must have the same ones.
    has_same_passes = [scales.shape for scales, _ in run.encoding.priors] == [scales.shape for _, scales in call.priors]
    return has_same_passes and same_outputs(output, _shifted_forward(model, run.x, training=True)[0])


def same_outputs(first: Any, second: Any) -> bool:
    """Tell whether two results of ``forward`` hold the same tensors."""
    ours, theirs = ([*tensors_in(fields_of(each) or each)] for each in (first, second))
    return len(ours) == len(theirs) and all(map(are_alike, map(Tensor.detach, ours), map(Tensor.detach, theirs)))


def _names_in(likelihoods: dict[str, Any]) -> tuple[str, str]:
    if len(likelihoods) != 2 or not all(isinstance(value, Tensor) for value in likelihoods.values()):
        return "y", "z"
    smaller, larger = sorted(likelihoods, key=lambda name: likelihoods[name].numel())
    return larger, smaller


def _picture_position(output: Any, run: ShiftedRun) -> int | None:
    """Return the place of the picture in a result of ``forward``, if that is a tuple or a list."""
    items = output if isinstance(output, tuple | list) else ()
    places = [place for place, item in enumerate(items) if getattr(item, "shape", None) == run.picture.shape]
    return min(places, key=lambda place: float((items[place] - run.picture).detach().norm()), default=None)


def _rounding_error(run: ShiftedRun) -> float:
    return max(1e-4, 8 * torch.finfo(run.picture.dtype).eps)


def _is_picture_within(effects: float, run: ShiftedRun, output: Any) -> bool:
    """Tell whether ``forward`` has the picture of ``run``, to within so many times ``run.effect_of_fractions``."""
    position = _picture_position(output, run)
    picture = picture_in(output) if position is None else output[position]
    if picture.shape != run.picture.shape:
        return False
    tolerance = effects * run.effect_of_fractions() + _rounding_error(run) * float(run.picture.abs().max()) / 10
    first, second = clamped_alike(picture, run.picture)
    return bool((first - second).abs().max() <= tolerance)


def _are_coded(run: ShiftedRun, priors: list[tuple[Tensor, Tensor]]) -> bool:
    """Tell whether these residuals and scales of ``forward`` are those that ``run`` has coded."""
    coded_scales, rounding = [scales for scales, _ in run.encoding.priors], _rounding_error(run)
    has_scales = have_same_values(coded_scales, [scales for _, scales in priors], rounding)
    return has_scales and have_same_values(run.encoding.residuals, [each for each, _ in priors], rounding)


def _has_other_picture(run: ShiftedRun, call: ForwardCall, output: Any) -> bool:
    """Tell whether the two pictures differ by more than any way of rounding the same latents could explain."""
    is_comparable = picture_in(output).shape == run.picture.shape and run.effect_of_fractions() > 0
    return is_comparable and _are_coded(run, call.priors) and not _is_picture_within(_EFFECTS_OF_ROUNDING, run, output)


def _difference(model: Any, run: ShiftedRun, call: ForwardCall, output: Any, training: bool) -> str | None:
    """Return how a result of ``forward`` differs from ``run`` in its picture or its priors, or None if it does not."""
    mode = "train" if training else "eval"
    start = f"in {mode}() mode its forward adds noise or rounds in a way of its own, and"
    if not _is_picture_within(0.02, run, output):
        return f"{start} gives another picture than its decompress"
    if run.encoding.priors and not call.priors:
        return f"{start} scores its latents without its Gaussian conditional"
    if _are_coded(run, call.priors) or _are_coded(run, _charged_priors(model, run.x, training) or call.priors):
        return None
    return f"{start} scores its latents under other priors than its compress"


class _RepeatedRounding(TorchDispatchMode):
    """Notes whether a backward pass runs a rounding of ``forward`` again."""

    is_seen = False

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.is_seen |= "round" in operator.overloadpacket.__name__ and torch.is_grad_enabled()
        return operator(*args, **(kwargs or {}))


def checkpoint_findings(model: Any, x: Tensor, new_call: Callable[[], ForwardCall]) -> tuple[bool, str | None]:
    """Return whether ``forward`` quantises under torch's gradient checkpointing, and any fault of its backward pass."""
    for expects_checkpoints in (False, True):
        copy, call, repeated = in_mode(isolated_copy(model), True), new_call(), _RepeatedRounding()
        call.expects_checkpoints = expects_checkpoints

        def note_layer(*_: Any, repeated: _RepeatedRounding = repeated) -> None:
            repeated.is_seen |= CURRENT.get() is None

        for module in copy.modules():
            if isinstance(module, EntropyModel):
                module.register_forward_pre_hook(note_layer)
        try:
            with torch.enable_grad():
                output = run_forward(copy, call, x.clone().requires_grad_())
                total = sum(each.sum() for each in tensors_in(fields_of(output) or output) if each.requires_grad)
                with repeated:
                    total.backward()  # type: ignore[union-attr]
        except UnexpectedCheckpoint:
            continue
        except Exception:  # training shows the user the same error
            pass
        if not repeated.is_seen:
            return expects_checkpoints, None
    return False, "its backward pass quantises again, by a gradient checkpointing that is not torch's own"
