"""Testing at conversion that interception means what it should for this model.

The channel is replaced by a fixed shift, so that runs can be compared. The model must then decode what it encodes,
depend on the fractions in its samples, and give the same picture and priors in training as in coding.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_rcc.calling import Inputs, ModelRefused, smallest_input
from torch_rcc.channels import Channel, configured
from torch_rcc.channels.layer import main_channels
from torch_rcc.errors import RCCError
from torch_rcc.plugin.interception.call import CodingCall
from torch_rcc.plugin.interception.precision import computed_with, name_of, named_weights
from torch_rcc.plugin.interception.running import Coder, run_forward, stock_twin
from torch_rcc.plugin.interception.training import ForwardCall
from torch_rcc.plugin.interception.wires import Rehearsal, Sent, Wire

_MAIN_SHIFT, _HYPER_SHIFT = 0.37, -0.23
_PORTABLE_TOLERANCE = 1e-10  # far above float64's errors, and far below float32's


@dataclass(frozen=True)
class Findings:
    """What the probe learned.

    Attributes:
        inputs: The smallest that the model takes.
        narrow_weights: The names of those on which no prior depends.
        takes_batches: Whether ``compress`` and ``decompress`` do.
        training_fault: Why the model's ``forward`` cannot stand for the channel, if it cannot.
        likelihood_names: What ``forward`` calls the likelihoods of the latent and of the hyper-latent.
    """

    inputs: Inputs
    narrow_weights: frozenset[str]
    takes_batches: bool
    training_fault: str | None
    likelihood_names: tuple[str, str]


def _shift(channel: Channel) -> float:
    return _HYPER_SHIFT if channel.fixed_method else _MAIN_SHIFT


class _ShiftedWire(Rehearsal):
    def draw(self, channel: Channel, y: Tensor, scales: Tensor, means: Tensor | None) -> Tensor:
        return y + _shift(channel)


class _ShiftedCall(ForwardCall):
    def fresh_noise(self, channel: Channel, like: Tensor) -> Tensor:
        return torch.full_like(like, _shift(channel))


class _WeightLog(TorchFunctionMode):
    """Notes when each weight is first used by the decoder: after how many passes, or never."""

    def __init__(self, model: nn.Module, coder: Coder) -> None:
        super().__init__()
        self._names = {id(weight): name for name, weight in named_weights(model).items()}
        self._coder = coder
        self.first_use: dict[str, float] = {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = self._coder.call
        for tensor in () if call.is_aside else computed_with(function, args, kwargs):
            if name := self._names.get(id(tensor)):
                time = math.inf if call.is_encoding else call.received
                self.first_use[name] = min(time, self.first_use.get(name, time))
        return function(*args, **(kwargs or {}))


class _WithoutDropout(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0] if "dropout" in name_of(function) else function(*args, **(kwargs or {}))


class _Rehearsed:
    """One input through ``compress`` and ``decompress``, under the shift."""

    def __init__(self, model: nn.Module, x: Tensor) -> None:
        self.x, self._coder = x, Coder(model, _ShiftedWire(), None)
        self._coder.observers = [log := _WeightLog(model, self._coder)]
        self._coded = self._coder.compress(x)
        self.encoding = self._coder.call
        self.picture = self._coder.decode(self._coded)
        self._coder.observers, passes = [], self._coder.call.received
        if not passes:
            raise ModelRefused("its decompress reads nothing through an EntropyBottleneck or a GaussianConditional")
        self.narrow_weights = frozenset(name for name, time in log.first_use.items() if time >= passes)

    def with_samples_at(self, fraction: float) -> Tensor:
        """Return the picture when every sample is a whole number, moved away from 0 by ``fraction``."""
        wire, before = self._coder.wire, self._coder.wire.passes

        def moved(sent: Sent) -> Sent:
            whole = sent.sample.round()
            is_hyper = sent.channel.fixed_method
            return sent if is_hyper else sent._replace(sample=whole + fraction * torch.where(whole < 0, -1, 1))

        wire.passes = {strings: [moved(sent) for sent in passes] for strings, passes in before.items()}
        try:
            return self._coder.decode(self._coded)
        finally:
            wire.passes = before


@torch.no_grad()
def probe(model: nn.Module) -> Findings:
    """Raise ``ModelRefused`` unless ``model``, whose layers intercept, codes faithfully."""
    runs: list[_Rehearsed] = []

    def round_trip(x: Tensor) -> Tensor:
        runs[:] = [_Rehearsed(model, x)]
        return runs[0].picture

    device = next(model.parameters()).device
    with (
        configured(model, method="dither"),
        torch.random.fork_rng(devices=[]),
        torch.autocast(device.type, enabled=False),
    ):
        inputs = smallest_input(model, round_trip)
        run = runs[0]
        if not run.picture.isfinite().all():
            raise ModelRefused("it decodes to NaN: its weights are not finite, or it uses symbols before their scales")
        effect = _effect_of_fractions(run)
        _check_real_strings(model, run)
        fault, names = _compare_with_forward(model, run, effect)
        return Findings(inputs, run.narrow_weights, _takes_batches(model, run), fault, names)


def _effect_of_fractions(run: _Rehearsed) -> float:
    """Return about how far the shift moves the picture."""
    whole = run.with_samples_at(0)
    effect = float((run.with_samples_at(0.25) - whole).abs().max())
    if not effect and not torch.equal(run.with_samples_at(1), whole):
        raise ModelRefused("its decompress turns the samples into whole numbers")
    return effect


def _check_real_strings(model: nn.Module, run: _Rehearsed) -> None:
    sender, receiver = (Coder(model, Wire(), run.narrow_weights) for _ in range(2))
    try:
        receiver.decode(sender.compress(run.x))
    except ModelRefused:
        raise
    except RCCError as error:
        raise ModelRefused(
            f"its decompress does not follow its compress once the samples are real ({error})"
        ) from error
    except Exception as error:
        raise ModelRefused(f"its priors cannot be computed in float64, which other machines need ({error})") from error
    for ours, theirs in zip(_priors(sender.call), _priors(receiver.call), strict=True):
        if not _are_close(ours, theirs, _PORTABLE_TOLERANCE):
            raise ModelRefused("its compress and decompress compute different priors, so its files would not decode")


def _priors(call: CodingCall) -> tuple[list[Tensor], list[Tensor]]:
    return [scales for scales, _ in call.priors], [means for _, means in call.priors if means is not None]


def _are_close(first: list[Tensor], second: list[Tensor], tolerance: float) -> bool:
    """Compare the values, in whatever order and passes they come."""
    if not first or not second:
        return True
    ours, theirs = (torch.cat([part.flatten() for part in parts]).cpu().sort().values for parts in (first, second))
    return ours.shape == theirs.shape and bool((ours - theirs).abs().max() <= tolerance * ours.abs().max())


def _takes_batches(model: nn.Module, run: _Rehearsed) -> bool:
    """A model that drives rANS itself nearly always reshapes for one picture, so only the others are tried."""
    if any(offer.strings is None for offer in run.encoding.offers):
        return False
    try:
        pair = _Rehearsed(model, torch.cat([run.x, run.x.flip(-1)])).picture
    except Exception:  # in any way at all
        return False
    return pair.shape[0] == 2 and torch.allclose(pair[:1], run.picture, atol=1e-4)


def _compare_with_forward(model: Any, run: _Rehearsed, effect: float) -> tuple[str | None, tuple[str, str]]:
    """Return why ``forward`` is not the channel, if it is not, and its names for the likelihoods."""
    names = ("y", "z")
    for training in (False, True):
        twin, call = stock_twin(model), _ShiftedCall(main_channels(model)[0])
        for module in twin.modules():  # the layers that are meant to differ in training stay as they are
            is_regulariser = isinstance(module, nn.modules.batchnorm._NormBase) or "Drop" in type(module).__name__
            module.training = training and not is_regulariser and type(module).__name__ != "StochasticDepth"
        try:
            with _WithoutDropout():
                output = run_forward(twin, type(twin), call, run.x)
        except Exception as error:
            return str(error) if isinstance(error, RCCError) else f"its forward fails on a picture ({error!r})", names
        if not call.layer_calls and not training:
            raise ModelRefused("its forward uses none of its entropy models, so it is not the codec that compress runs")
        if not isinstance(output, Mapping) or "x_hat" not in output or not isinstance(output.get("likelihoods"), dict):
            return 'its forward does not return "x_hat" and "likelihoods"', names
        if len(likelihoods := output["likelihoods"]) == 2 and all(isinstance(v, Tensor) for v in likelihoods.values()):
            smaller, larger = sorted(likelihoods, key=lambda name: likelihoods[name].numel())
            names = larger, smaller
        if difference := _difference(run, call, output["x_hat"], effect):
            mode = "train" if training else "eval"
            return f"in {mode}() mode its forward adds noise or rounds in a way of its own, and {difference}", names
    return None, names


def _difference(run: _Rehearsed, call: ForwardCall, picture: Tensor, effect: float) -> str | None:
    rounding = max(1e-4, 8 * torch.finfo(run.picture.dtype).eps)
    tolerance = 0.02 * effect + rounding * float(run.picture.abs().max()) / 10
    decoded = run.picture.clamp(0, 1) if 0 <= picture.min() <= picture.max() <= 1 else run.picture
    if picture.shape != decoded.shape or not (picture - decoded).abs().max() <= tolerance:
        return "gives another picture than its decompress"
    if run.encoding.priors and not call.priors:
        return "scores its latents without its Gaussian conditional"
    for ours, theirs in (
        ([scales for scales, _ in run.encoding.priors], [scales for _, scales in call.priors]),
        (run.encoding.residuals, [residuals for residuals, _ in call.priors]),
    ):
        if not _are_close(ours, theirs, rounding):
            return "scores its latents under other priors than its compress"
    return None
