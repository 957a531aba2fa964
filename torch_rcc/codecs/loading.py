"""The codecs that the commands use. Each is loaded once in each process.

They are imported late, so that a bad input is refused before torch has loaded.
"""

from functools import cache
from typing import TYPE_CHECKING

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.errors import RCCError

if TYPE_CHECKING:
    from torch_rcc.codecs.diffusion.codec import DiffusionCodec
    from torch_rcc.codecs.image.codec import CommandCodec

PREFIX = "diffusers:"


@cache
def codec_for(model: str, flags: ModelFlags, may_only_estimate: bool = False) -> "CommandCodec":
    from torch_rcc.codecs.image.codec import CommandCodec

    return CommandCodec(flags.load(model), may_only_estimate)


def is_diffusion(model: str | None) -> bool:
    return model is not None and model.startswith(PREFIX)


@cache
def diffusion_codec_for(model: str, flags: ModelFlags) -> "DiffusionCodec":
    from torch_rcc.codecs.diffusion.codec import DiffusionCodec

    refuse_flags(channel=flags.channel, architecture=flags.architecture, options=flags.options_json)
    refuse_flags(arguments=flags.arguments, distortion=flags.distortion)
    return DiffusionCodec.pretrained(model.removeprefix(PREFIX), device=flags.device or "cpu")


def refuse_flags(**values: object) -> None:
    """Raise if any of these flags is given, since a diffusion model has no use for it."""
    for name, value in values.items():
        if value:
            raise RCCError(f"--{name.replace('_', '-')} does not apply to a diffusion model")
