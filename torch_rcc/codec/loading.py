"""The codecs of a command, each loaded once in each process."""

from functools import cache
from typing import TYPE_CHECKING

from torch_rcc.checkpoints.flags import ModelFlags

if TYPE_CHECKING:
    from torch_rcc.codec.image_codec import ImageCodec


@cache
def codec_for(model: str, flags: ModelFlags, may_only_estimate: bool = False) -> "ImageCodec":
    # Imported late, so that a bad input is refused before torch has loaded.
    from torch_rcc.codec.image_codec import Estimator, ImageCodec

    return (Estimator if may_only_estimate else ImageCodec)(flags.load(model))
