"""Installing gated channels of the right sizes in a converted model."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import partial
from typing import Any

from compressai.latent_codecs import LatentCodec
from torch import nn

from torch_rcc.adapter.calling import Inputs, first_layer, stated_multiple
from torch_rcc.adapter.calling.protocol import known_inputs
from torch_rcc.channels import Channel, GatedChannel
from torch_rcc.channels.calibrated import CalibratedChannel, RoundedHyperChannel
from torch_rcc.channels.gated import gated_channels
from torch_rcc.channels.layer import replace_layer
from torch_rcc.channels.recording import record_channels
from torch_rcc.plugin.base import ChannelOwner
from torch_rcc.support.copies import isolated_copy


def trained_gates(model: nn.Module) -> dict[nn.Module, Channel]:
    """Return the channel that each entropy model keeps under a gated conversion: what was trained or calibrated."""
    channels = {owner: owner.channel for owner in model.modules() if isinstance(owner, ChannelOwner)}
    is_calibrated = any(isinstance(channel, CalibratedChannel) for channel in channels.values())
    kept: dict[nn.Module, Channel] = {}
    for owner, channel in channels.items():
        if isinstance(channel, CalibratedChannel):
            kept[owner] = channel.for_training()
        elif isinstance(channel, GatedChannel | RoundedHyperChannel):
            kept[owner] = channel
        elif is_calibrated:
            kept[owner] = RoundedHyperChannel(is_rounded=False)
    return kept


@contextmanager
def starting_afresh(model: nn.Module) -> Iterator[None]:
    """Reset the gates of ``model`` to their untrained state, and undo that if the ``with`` block fails."""
    before = {gate: deepcopy(gate.state_dict()) for gate in gated_channels(model) if type(gate) is GatedChannel}
    try:
        for gate, weights in before.items():
            gate.load_state_dict(GatedChannel(gate.pass_widths).state_dict() | {"log_noises": weights["log_noises"]})
        yield
    except Exception:
        for gate, weights in before.items():
            gate.load_state_dict(weights)
        raise


def install_gates(model: Any, kept: dict[nn.Module, Channel]) -> None:
    """Replace each channel by a gated one of the right size, or by the one that ``kept`` has for its owner.

    CompressAI's conditional does not know how many latent channels it codes, so the model is run to find out.
    """
    owners = [owner for owner in model.modules() if isinstance(owner, ChannelOwner)]
    if not getattr(getattr(model, "findings", None), "can_gate_hyper_latents", True):
        owners = [owner for owner in owners if not owner.channel.fixed_method or owner in kept]
    channels, multiple = [owner.channel for owner in owners], stated_multiple(model)
    inputs = known_inputs(model) or Inputs(*first_layer(model), multiple, multiple)

    def run(side: int) -> None:
        if not isinstance(model, LatentCodec):
            with suppress(RuntimeError, ValueError):  # a model that takes no such input gets gates that serve any shape
                isolated_copy(model)(inputs.example(model, side))

    found = record_channels(model, channels, partial(run, inputs.least), partial(run, inputs.least + inputs.step))
    is_run = any(recorder.passes for recorder, _ in found)
    for owner, plain, (recorder, widths) in zip(owners, channels, found, strict=True):
        gate = kept.get(owner) or GatedChannel(widths)
        gate.settings = gate.settings if plain.fixed_method else plain.settings
        if is_run and not recorder.passes:  # DistributedDataParallel refuses parameters that get no gradient
            gate.requires_grad_(False)
        replace_layer(model, recorder, gate)
