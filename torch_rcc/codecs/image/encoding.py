"""From pictures and the options of ``encode`` to the bytes of their files."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch_rcc.adapter import ModelAdapter, Preparer
from torch_rcc.codecs.image import targets
from torch_rcc.codecs.image.batching import windows_on
from torch_rcc.codecs.image.engine import Engine
from torch_rcc.codecs.image.file_encoder import FileEncoder, LosslessFile
from torch_rcc.codecs.image.qualities import at_quality, encode_ahead, remark_on_far_off_part
from torch_rcc.coding.settings import Method, Settings
from torch_rcc.errors import RCCError, attempted, check_integer, check_number
from torch_rcc.pictures.difference import LOSSLESS_DB
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.picture import Picture
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.support.forks import without_inherited_threads

_MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class EncodingOptions:
    """The options of ``ImageCodec.encode``, whose docstring says what they mean."""

    quality: float | None = None
    method: Method | None = None
    effort: int | None = None
    seed: int = 0
    max_bytes: int | None = None
    psnr: float | None = None
    refine: int = 0
    metadata: bool = False
    arguments: Mapping[str, Any] | None = None
    lossless: bool = False
    keep_hidden: bool = False
    shared: Mapping[str, Any] | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """Those that go to the model's channels."""
        return {"method": self.method, "effort": self.effort}

    @property
    def target(self) -> targets.Target | None:
        if self.max_bytes is not None:
            return targets.SizeTarget(check_integer("max_bytes", self.max_bytes, 1, sys.maxsize))
        return None if self.psnr is None else targets.PsnrTarget(check_number("psnr", self.psnr, 1, LOSSLESS_DB))

    def checked(self, adapter: ModelAdapter) -> "EncodingOptions":
        """Return these options with plain integers. Raise for any bad one, even if a lossless file would not use it."""
        rates = {
            "quality": self.quality,
            "max_bytes": self.max_bytes,
            "psnr": self.psnr,
            "lossless": self.lossless or None,
        }
        if len(given := [name for name, value in rates.items() if value is not None]) > 1:
            raise RCCError(f"{' and '.join(given)} each set the rate; give only one of them")
        if self.target is None:
            adapter.rates.choose(self.quality)
        steps, seed = (
            check_integer("refine", self.refine, 0, _MOST_STEPS),
            check_integer("seed", self.seed, 0, LARGEST_SEED),
        )
        Settings(**{name: value for name, value in self.settings.items() if value is not None})
        adapter.checked(self.arguments)
        adapter.checked(self.shared, "shared")
        if steps:
            adapter.analysis_steps()
        return replace(self, refine=steps, seed=seed)


class Encoded(NamedTuple):
    """The bytes of a picture's file, and what the user should know of it."""

    data: bytes
    remarks: list[str]


def encode_each(
    preparer: Preparer, pictures: Iterable[Picture | Exception], options: EncodingOptions
) -> Iterator[Encoded | Exception]:
    """Yield each picture's file, or its error. An error that stands in for a picture is passed on."""
    for window in windows_on(preparer.device, pictures, lambda picture: picture.pixels[..., 0].size):
        yield from _encode_window(preparer, window, options)


@without_inherited_threads()
def _encode_window(
    preparer: Preparer, pictures: Sequence[Picture | Exception], options: EncodingOptions
) -> list[Encoded | Exception]:
    # Samples reach later priors in the model's dtype, so fixing that lets a model of any dtype decode the file.
    adapter = preparer.prepared(in_float32=True)
    rate, target = adapter.rates.choose(options.quality), options.target

    def start(picture: Picture) -> Encoded | FileEncoder:
        picture = picture if options.metadata else replace(picture, metadata=Metadata())
        if options.lossless:
            stored = LosslessFile(adapter, picture, keep_hidden=True)
            return _encoded(stored.holding(stored.pixels.smallest).pack(), picture, picture.remark_on_losses())
        engine = Engine.for_encoding(adapter, picture, options.arguments, options.shared)
        return FileEncoder(engine, picture, options.seed, options.settings, options.keep_hidden)

    def finish(encoder: FileEncoder) -> Encoded:
        if target:
            file = targets.on_target(encoder, target, options.refine)
        else:
            file = at_quality(encoder, rate, options.refine)
        far_off = remark_on_far_off_part(file, adapter.rates.highest) if adapter.takes_quality else None
        return _encoded(file.data, encoder.picture, far_off)

    started = [each if isinstance(each, Exception) else attempted(start, each) for each in pictures]
    encode_ahead([each for each in started if isinstance(each, FileEncoder)], rate, has_target=target is not None)
    return [attempted(finish, each) if isinstance(each, FileEncoder) else each for each in started]


def _encoded(data: bytes, picture: Picture, remark: str | None) -> Encoded:
    return Encoded(data, [text for text in (picture.metadata.remark_on_dropped(), remark) if text])
