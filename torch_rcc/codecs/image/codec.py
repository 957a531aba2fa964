"""One image to the bytes of one ``.rcc`` file, and back."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter, or_as_release_0_3
from torch_rcc.checkpoints.import_paths import Factory
from torch_rcc.checkpoints.loading import load_model
from torch_rcc.codecs.fingerprint import fingerprint, fingerprint_with_wrappers
from torch_rcc.codecs.image import targets
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.image.engine import Engine
from torch_rcc.codecs.image.extras import decoded_image, lossless_image
from torch_rcc.codecs.image.file_encoder import FileEncoder, LosslessFile, as_coded, has_coded_alpha
from torch_rcc.codecs.image.qualities import at_quality, remark_on_far_off_part
from torch_rcc.codecs.image.tile_coder import Canvas
from torch_rcc.codecs.remarks import remark
from torch_rcc.coding.settings import Method, Settings
from torch_rcc.errors import RCCError, check_integer, check_number
from torch_rcc.pictures.arrays import picture_of_array
from torch_rcc.pictures.difference import LOSSLESS_DB
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.picture import Picture
from torch_rcc.pictures.reading import picture_of
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FINGERPRINTS

_MOST_STEPS = 1_000_000
AnyPicture = Image.Image | Picture | np.ndarray | Tensor


class Estimate(NamedTuple):
    """The result of ``ImageCodec.estimate``: the rate term (the KL, for a Gaussian channel) and the noisy picture."""

    bits: float
    image: Image.Image


class ImageCodec:
    """Turns pictures into files and back, with a model. It is safe to share between threads and forked processes.

    The model has CompressAI's ``compress`` and ``decompress``, or a ``forward`` whose latents pass through channels.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self._adapter = model, ModelAdapter(model, "code pictures")
        self._other_shipped: dict[str, ModelAdapter] = {}
        self._check_model()

    def _check_model(self) -> None:
        self._adapter.check_writes_files()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model,)

    @classmethod
    def pretrained(
        cls,
        name: str | Path = DEFAULT_MODEL,
        *,
        architecture: str | Factory | None = None,
        options: dict[str, Any] | None = None,
    ) -> "ImageCodec":
        """Return the codec of a shipped model, or of anything else that ``load_model`` takes.

        A shipped model's codec opens the files of every shipped model.
        """
        return cls(load_model(name, architecture=architecture, options=options))

    @property
    def model(self) -> nn.Module:
        return self._model

    @without_inherited_threads()
    def encode(
        self,
        image: AnyPicture,
        quality: float | None = None,
        *,
        method: Method | None = None,
        effort: int | None = None,
        seed: int = 0,
        max_bytes: int | None = None,
        psnr: float | None = None,
        refine: int = 0,
        metadata: bool = False,
        arguments: Mapping[str, Any] | None = None,
        lossless: bool = False,
        keep_hidden: bool = False,
        shared: Mapping[str, Any] | None = None,
    ) -> bytes:
        """Encode a picture as a file's bytes. Give at most one of ``quality``, ``max_bytes``, ``psnr``, ``lossless``.

        The file is lossless where that is smaller than the model's or fits ``max_bytes``, and for a small graphic of
        few colours that the model would ruin. At the highest qualities, a warning tells of any part that is far off.

        Args:
            image: A PIL image, an array of shape ``(height, width, planes)`` or a tensor with the planes first.
                Their values are uint8, or floats in [0, 1].
            quality: By default 4. The shipped models take any number from 1 to 12, but ``compact-v1`` only
                whole ones to 8. A calibrated or gated model takes any to 8, and has its own rate at 4. One that was
                trained for several lambdas takes any up to their number. A model with one rate ignores it.
            method: By default the model's own, as is ``effort``.
            seed: Picks the sample. ``max_bytes``, ``psnr`` and ``refine`` may go on to the seeds after it.
            max_bytes: Take the best quality whose file is no larger. Raises ``RCCError`` if there is none.
            psnr: Search for a file that just reaches this many dB when decoded. It may be the lossless one.
            refine: Steps of descent on this picture's latents. The file is then no larger, has no more of the
                distortion that the model was made for, and decodes as any other.
            metadata: Keep EXIF, XMP, IPTC, text and resolution, and warn of any other. ``decode`` returns them in the
                image's ``info``.
            arguments: Further arguments of the model's methods, over those that it was converted with. The file holds
                what the decoder needs of them. A tensor of shape ``(1, planes, height, width)`` is cut and padded as
                the picture is.
            lossless: Store every 8-bit pixel exactly, whatever that takes. A source that holds more gets a warning.
            keep_hidden: Code the colour of pixels whose alpha is 0, and count it in ``psnr``.
            shared: Further arguments that the decoder has too, equal to the bit. They are never stored. Tensors with
                the picture's height and width are cut and padded as it is.
        """
        target = _target_of(quality, max_bytes, psnr, lossless)
        steps = check_integer("refine", refine, 0, _MOST_STEPS)
        picture, seed = as_picture(image), check_integer("seed", seed, 0, LARGEST_SEED)
        # Samples reach later priors in the model's dtype, so fixing that lets a model of any dtype decode the file.
        rate, adapter = self._adapter.rates.choose(quality), self._adapter.in_float32()
        # A file that turns out lossless never uses these, so they are checked first.
        settings: dict[str, Any] = {"method": method, "effort": effort}
        Settings(**{name: value for name, value in settings.items() if value is not None})
        adapter.checked(arguments)
        adapter.checked(shared, "shared")
        if steps:
            adapter.analysis_steps()
        picture = picture if metadata else replace(picture, metadata=Metadata())
        remark(picture.metadata.remark_on_dropped())
        if lossless:
            remark(picture.remark_on_losses())
            stored = LosslessFile(adapter, picture, keep_hidden=True)
            return stored.holding(stored.pixels.smallest).pack()
        encoder = FileEncoder(
            Engine.for_encoding(adapter, picture, arguments, shared), picture, seed, settings, keep_hidden
        )
        file = targets.on_target(encoder, target, steps) if target else at_quality(encoder, rate, steps)
        if adapter.takes_quality:
            remark(remark_on_far_off_part(file, adapter.rates.highest))
        return file.data

    @without_inherited_threads()
    def decode(self, data: bytes | Container, shared: Mapping[str, Any] | None = None) -> Image.Image:
        """Return the picture, in mode RGB, RGBA, L or LA. Any model opens a lossless file. A bad one is refused."""
        container = data if isinstance(data, Container) else Container.unpack(data)
        if container.is_lossless:
            return lossless_image(container)
        adapter = self._adapter_for(container)
        engine = Engine.for_decoding(adapter, container, shared)
        with adapter.decoding():
            pixels = or_as_release_0_3(lambda: engine.decompress(container))
        return decoded_image(pixels, container)

    @without_inherited_threads()
    def estimate(
        self,
        image: AnyPicture,
        quality: float | None = None,
        *,
        seed: int = 0,
        arguments: Mapping[str, Any] | None = None,
        shared: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Estimate the bits and the decoded picture as training does, with cheap noise and no coding."""
        picture, rate = replace(as_picture(image), metadata=Metadata()), self._adapter.rates.choose(quality)
        engine = Engine.for_encoding(self._adapter, picture, arguments, shared)
        picture, planes, _ = as_coded(engine, picture)
        height, width, _ = planes.shape
        canvas = Canvas(width, height, picture.colour != "colour", 3 + has_coded_alpha(picture, planes))
        bits = engine.simulate(planes, rate, check_integer("seed", seed, 0, LARGEST_SEED), canvas)
        return Estimate(bits, picture.with_planes(canvas.pixels).to_image())

    def _adapter_for(self, container: Container) -> ModelAdapter:
        """Return the model that wrote the file: this one, or another shipped one if this is shipped."""
        adapter = self._adapter if container.version == 1 else self._adapter.in_float32()
        theirs, own = container.fingerprint.hex(), fingerprint(adapter.model, container.version).hex()
        if theirs in (own, fingerprint_with_wrappers(self.model, container.version)):
            return adapter
        if own not in FINGERPRINTS or theirs not in FINGERPRINTS:
            raise RCCError(
                f"wrong model: the file was written by model {FINGERPRINTS.get(theirs, theirs)}, and this is "
                f"{FINGERPRINTS.get(own, own)}; decode it with the model that encoded it"
            )
        if theirs not in self._other_shipped:
            self._other_shipped[theirs] = ModelAdapter(load_model(FINGERPRINTS[theirs]).to(adapter.a_weight.device))
        return self._other_shipped[theirs]


class Estimator(ImageCodec):
    """Gives the ``estimate`` of any model with likelihoods, even of one that can write no file."""

    def _check_model(self) -> None:
        """Accept every model."""


def as_picture(image: AnyPicture) -> Picture:
    return picture_of_array(image) if isinstance(image, np.ndarray | Tensor) else picture_of(image)


def _target_of(
    quality: float | None, max_bytes: int | None, psnr: float | None, lossless: bool
) -> targets.Target | None:
    choices = {"quality": quality, "max_bytes": max_bytes, "psnr": psnr, "lossless": lossless or None}
    if len(given := [name for name, value in choices.items() if value is not None]) > 1:
        raise RCCError(f"{' and '.join(given)} each set the rate; give only one of them")
    if max_bytes is not None:
        return targets.SizeTarget(check_integer("max_bytes", max_bytes, 1, sys.maxsize))
    return None if psnr is None else targets.PsnrTarget(check_number("psnr", psnr, 1, LOSSLESS_DB))
