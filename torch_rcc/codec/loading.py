"""The codecs of a command, each loaded once in each process."""

from functools import cache
from typing import TYPE_CHECKING

from torch_rcc.checkpoints.flags import ModelFlags

if TYPE_CHECKING:
    from torch_rcc.codec.image_codec import ImageCodec


@cache
def codec_for(model: str, flags: ModelFlags) -> "ImageCodec":
    from torch_rcc.codec.image_codec import ImageCodec  # late, so that a bad input is refused before torch has loaded

    return ImageCodec(flags.load(model))
