"""Testing at conversion that a model codes correctly under interception.

The model must decode what it encodes, depend on the fractions in its samples, and need nothing that a file would not
carry. ``forward_probe.py`` then compares its training with its coding. Pickled models name ``Findings`` here.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling import Inputs, smallest_input
from torch_rcc.adapter.calling.arguments import completed
from torch_rcc.adapter.calling.precision import without_autocast, without_float64
from torch_rcc.adapter.calling.side_information import unused_parts
from torch_rcc.channels import configured
from torch_rcc.channels.layer import is_portable
from torch_rcc.errors import ModelRefused, RCCError, described
from torch_rcc.plugin.interception.coding_call import CodingCall
from torch_rcc.plugin.interception.forward_probe import ForwardFindings, probe_forward
from torch_rcc.plugin.interception.running import MethodRunner
from torch_rcc.plugin.interception.shifted import ShiftedRun, have_same_values
from torch_rcc.plugin.interception.transport import Transport
from torch_rcc.support.copies import isolated_copy

_PORTABLE_TOLERANCE = 1e-10  # far above float64's errors, and far below float32's


@dataclass(frozen=True)
class Findings(ForwardFindings):
    """What conversion has found out about a model with its own coding methods.

    Attributes:
        inputs: The smallest input that the model takes.
        narrow_weights: The names of the weights with which the decoder computes no prior.
        takes_batches: Whether ``compress`` and ``decompress`` take batches of more than one picture.
        unused_parts: The parts of the result of ``compress`` that a file leaves out. None if that is not yet known.
    """

    inputs: Inputs
    narrow_weights: frozenset[str]
    takes_batches: bool
    unused_parts: frozenset[Any] | None = None


@torch.no_grad()
def probe(model: Any) -> Findings:
    """Return the findings on ``model``, whose layers intercept. Raise ``ModelRefused`` unless it codes correctly."""
    model, runs = isolated_copy(model), list[ShiftedRun]()
    vars(model).pop("findings", None)

    def round_trip(x: Tensor) -> Tensor:
        runs[:] = [ShiftedRun(model, x)]
        return runs[0].picture

    with configured(model, method="dither"), without_autocast(model):
        completed(model, "compress", [None], {})
        inputs = smallest_input(model, round_trip)
        run = runs[0] if runs[0].x.shape == inputs.shape() else ShiftedRun(model, inputs.example(model))
        if not run.picture.isfinite().all():
            raise ModelRefused("it decodes to NaN: its weights are not finite, or it uses symbols before their scales")
        run.effect_of_fractions()
        try:
            _check_real_strings(model, run)
            model.findings = Findings(inputs, run.narrow_weights, _takes_batches(model, run))
            unused = unused_parts(model, inputs)
        except ModelRefused as error:
            if run.mixed_up is None:
                raise
            writer, reader = run.mixed_up
            raise ModelRefused(
                f"it decodes with {reader} the strings that {writer} has written. Decode each string with the entropy "
                "model that wrote it"
            ) from error
        return replace(model.findings, unused_parts=unused, **vars(probe_forward(model, run)))


def _check_real_strings(model: nn.Module, run: ShiftedRun) -> None:
    runner = MethodRunner(model, Transport(), run.narrow_weights)
    try:
        coded, encoding = runner.compress(run.x), runner.call
        runner.transport = Transport()  # one that remembers no sample
        runner.decode(coded)
    except ModelRefused:
        raise
    except RCCError as error:
        raise ModelRefused(
            f"its decompress does not follow its compress once the samples are real ({error}). Its compress must "
            "predict from the decoded latents, as its decompress does"
        ) from error
    except Exception as error:
        if is_portable(model):
            raise without_float64(error) from error
        raise ModelRefused(f"it fails once its samples are real: {described(error)}") from error
    for ours, theirs in zip(_priors(encoding), _priors(runner.call), strict=True):
        if not have_same_values(ours, theirs, _PORTABLE_TOLERANCE):
            raise ModelRefused("its compress and decompress compute different priors, so its files would not decode")


def _priors(call: CodingCall) -> tuple[list[Tensor], list[Tensor]]:
    return [scales for scales, _ in call.priors], [means for _, means in call.priors if means is not None]


def _takes_batches(model: nn.Module, run: ShiftedRun) -> bool:
    """Tell whether the coding methods work on a batch of two pictures.

    A model that drives rANS itself nearly always reshapes for one picture, so only the others are tried.
    """
    if any(step.strings is None for step in run.encoding.passes):
        return False
    try:
        pair = ShiftedRun(model, torch.cat([run.x, 0.5 * run.x.flip(-1)])).picture
    except Exception:  # the user's code can raise anything
        return False
    return pair.shape[0] == 2 and torch.allclose(pair[:1], run.picture, atol=1e-4)
