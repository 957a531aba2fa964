"""Pictures to the bytes of ``.rcc`` files, and back."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from torch_rcc.adapter import ModelAdapter, Preparer
from torch_rcc.checkpoints.import_paths import Factory
from torch_rcc.checkpoints.loading import load_model
from torch_rcc.checkpoints.sharing import save_pretrained
from torch_rcc.codecs.image.canvas import Canvas
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.image.decoding import FileDecoder
from torch_rcc.codecs.image.encoding import Encoded, EncodingOptions, encode_each
from torch_rcc.codecs.image.engine import Engine
from torch_rcc.codecs.image.file_encoder import as_coded, has_coded_alpha, try_coding
from torch_rcc.codecs.remarks import remark
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError, attempted, cause_of, check_integer, is_out_of_memory, result_of
from torch_rcc.pictures.arrays import picture_of_array
from torch_rcc.pictures.metadata import Metadata
from torch_rcc.pictures.picture import Picture
from torch_rcc.pictures.reading import picture_of
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.support.devices import usable_device
from torch_rcc.support.forks import CachedProperty, without_inherited_threads
from torch_rcc.zoo.shipped import DEFAULT_MODEL

AnyPicture = Image.Image | Picture | np.ndarray | Tensor
Result = TypeVar("Result")


class Estimate(NamedTuple):
    """The result of ``ImageCodec.estimate``: the rate term (the KL, for a Gaussian channel) and the noisy picture."""

    bits: float
    image: Image.Image


class ImageCodec:
    """Turns pictures into files and back, with a model. It is safe to share between threads and forked processes.

    The model has CompressAI's ``compress`` and ``decompress``, or a ``forward`` whose latents pass through channels.
    The codec keeps a copy of its weights, and makes a new one whenever it finds that they have changed.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self._adapter = model, ModelAdapter(model, "code pictures")
        self._preparer = Preparer(self._adapter)
        self._decoder = FileDecoder(model, self._preparer)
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
        device: torch.device | str | None = None,
    ) -> "ImageCodec":
        """Return the codec of a shipped model, or of anything else that ``load_model`` takes.

        A shipped model's codec opens the files of every shipped model. The networks run on ``device``, or on the CPU.
        """
        codec = cls(load_model(name, architecture=architecture, options=options))
        return codec if device is None else codec.to(device)

    def to(self, device: torch.device | str) -> Self:
        """Move the model to ``device``, as ``model.to`` does, and return this codec."""
        self._model.to(usable_device(device))
        return self

    def save_pretrained(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write ``model.safetensors`` and a model card into ``folder``, which ``hf upload`` can then share.

        ``load_model`` takes the folder. ``overwrite`` replaces the weights. A ``README.md`` that is there always stays.
        """
        save_pretrained(self._model, folder, overwrite, codes_pictures=True)

    @property
    def model(self) -> nn.Module:
        return self._model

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
        options = EncodingOptions(
            quality, method, effort, seed, max_bytes, psnr, refine, metadata, arguments, lossless, keep_hidden, shared
        ).checked(self._adapter)
        data, remarks = result_of(next(encode_each(self._preparer, [as_picture(image)], options)))
        for text in remarks:
            remark(text)
        return data

    def encode_many(
        self, images: Iterable[AnyPicture], quality: float | None = None, **options: Any
    ) -> Iterator[bytes]:
        """Encode many pictures, in batches, and yield their files in order. It takes the options of ``encode``.

        The pictures may differ in size and mode, and each file decodes on its own. ``images`` may be any iterable, or
        an array or a tensor with a batch axis. Only a few million pixels are read ahead of the files that were taken.

        The first picture that fails raises an error that gives its number, after the files before it were yielded.
        """
        checked = EncodingOptions(quality, **options).checked(self._adapter)
        if isinstance(images, np.ndarray | Tensor) and images.ndim != 4:
            raise RCCError(
                f"a batch of pictures has 4 axes, and this has the shape {tuple(images.shape)}. Give one picture to "
                "encode, or several as a list"
            )
        items = images.detach().cpu() if isinstance(images, Tensor) else _many(images, "pictures", "encode")
        return _files_of(encode_each(self._preparer, (attempted(as_picture, image) for image in items), checked))

    def decode(self, data: bytes | Container, shared: Mapping[str, Any] | None = None) -> Image.Image:
        """Return the picture, in mode RGB, RGBA, L or LA. Any model opens a lossless file. A bad one is refused."""
        return self._decoder.decode(_as_container(data), shared)

    def decode_many(self, files: Iterable[bytes], shared: Mapping[str, Any] | None = None) -> Iterator[Image.Image]:
        """Decode many files, in batches, and yield their pictures in order. They need not come from ``encode_many``.

        The first file that fails raises an error that gives its number, after the pictures before it were yielded.
        """
        containers = (attempted(_as_container, data) for data in _many(files, "files", "decode"))
        outcomes = self._decoder.decode_each(containers, shared)
        return (_named(outcome, "file", number) for number, outcome in enumerate(outcomes))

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
        engine = Engine.for_encoding(self._preparer.prepared(in_float32=False), picture, arguments, shared)
        picture, planes, _ = as_coded(engine, picture)
        height, width, _ = planes.shape
        canvas = Canvas(width, height, picture.colour != "colour", 3 + has_coded_alpha(picture, planes))
        bits = engine.simulate(planes, rate, check_integer("seed", seed, 0, LARGEST_SEED), canvas)
        return Estimate(bits, picture.with_planes(canvas.pixels).to_image())


class CommandCodec(ImageCodec):
    """The codec as the commands and ``evaluate`` use it. It goes on after a picture that fails, and yields its error.

    Args:
        may_only_estimate: Take a model that can write no file, for its ``estimate``.
    """

    def __init__(self, model: nn.Module, may_only_estimate: bool = False) -> None:
        self._may_only_estimate = may_only_estimate
        super().__init__(model)

    def _check_model(self) -> None:
        if not self._may_only_estimate:
            super()._check_model()

    @CachedProperty
    def has_one_rate(self) -> bool:
        return not self._adapter.rates.highest

    def encode_each(self, pictures: Iterable[Picture | Exception], **options: Any) -> Iterator[Encoded | Exception]:
        return encode_each(self._preparer, pictures, EncodingOptions(**options).checked(self._adapter))

    def decode_each(self, files: Iterable[Container | Exception]) -> Iterator[Image.Image | Exception]:
        return self._decoder.decode_each(files, shared=None)

    def try_coding(self, **settings: Any) -> None:
        """Encode and decode a small picture by the model itself, which also loads the kernels."""
        try_coding(self._preparer.prepared(), **settings)


def as_picture(image: AnyPicture) -> Picture:
    return picture_of_array(image) if isinstance(image, np.ndarray | Tensor) else picture_of(image)


def _as_container(data: bytes | Container) -> Container:
    return data if isinstance(data, Container) else Container.unpack(data)


def _many(items: Any, plural: str, method: str) -> Iterable[Any]:
    """Return ``items``, after refusing what is one item and not several."""
    if isinstance(items, bytes | bytearray | memoryview | str | Picture) or not isinstance(items, Iterable):
        raise RCCError(
            f"{method}_many takes a list or an iterator of {plural}, not {type(items).__name__}; see {method}"
        )
    return items


def _files_of(outcomes: Iterable[Encoded | Exception]) -> Iterator[bytes]:
    for number, outcome in enumerate(outcomes):
        data, remarks = _named(outcome, "picture", number)
        for text in remarks:
            remark(f"picture {number}: {text}")
        yield data


def _named(outcome: Result | Exception, noun: str, number: int) -> Result:
    """Return a batch item's result, or raise its error with the item's ``number``."""
    if not isinstance(outcome, Exception):
        return outcome
    kind = type(outcome) if isinstance(outcome, RCCError) else RCCError
    message = f"{noun} {number} (counting from 0): {cause_of(outcome)}"
    raise (MemoryError if is_out_of_memory(outcome) else kind)(message) from outcome
