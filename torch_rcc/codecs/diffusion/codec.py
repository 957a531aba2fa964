"""One picture to the bytes of a diffusion file, and any prefix of those to a picture."""

import sys
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from torch_rcc.channels import GaussianChannel
from torch_rcc.channels.channel import Sender
from torch_rcc.codecs import picture_check
from torch_rcc.codecs.diffusion import schedule
from torch_rcc.codecs.diffusion.chain import Belief
from torch_rcc.codecs.diffusion.file import CHECK_BYTES, MOST_PIXELS, MOST_STEPS, DiffusionHeader
from torch_rcc.codecs.diffusion.model import DiffusionModel
from torch_rcc.codecs.diffusion.pipelines import load_pipeline
from torch_rcc.codecs.image.codec import AnyPicture, as_picture
from torch_rcc.codecs.image.file_encoder import is_transparent
from torch_rcc.codecs.remarks import remark
from torch_rcc.errors import IncompleteStringError, RCCError, check_integer, check_number
from torch_rcc.metrics.distortions import as_batch
from torch_rcc.pictures.difference import LOSSLESS_DB, psnr_db
from torch_rcc.pictures.picture import Picture, Pixels
from torch_rcc.pictures.planes import planes_of
from torch_rcc.support import terminal
from torch_rcc.support.devices import usable_device
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.support.qualities import DEFAULT_QUALITY

HIGHEST_QUALITY = 12
_CHANNEL = GaussianChannel(method="trellis", effort=5)
_STRING_HEADER = b"\xc4\0"  # every string of that channel starts so, and a file leaves it out


class _Trial(NamedTuple):
    """The encoder's state after a step, and the size of the file if it ends there."""

    belief: Belief
    sender: Sender
    size: int


class DiffusionCodec:
    """Compresses pictures with a diffusion model, into files of which any prefix decodes. It needs no training.

    Args:
        denoiser: Takes ``(x_t, t)`` and any ``condition``, where ``t`` is a tensor of one timestep. It runs as it is,
            on its device and in its precision, so put it in ``eval()`` mode. One that is not from diffusers may state
            ``in_channels`` (else 3), ``downsampling_factor`` (else 8) and ``sample_size``.
        scheduler: Has ``alphas_cumprod``, and a ``prediction_type`` unless that is ``"epsilon"``.
        vae: Of a latent model.
        condition: The denoiser's third argument, such as the embedding of an empty prompt.
    """

    def __init__(
        self, denoiser: Callable[..., Any], scheduler: Any, vae: Any = None, condition: Tensor | None = None
    ) -> None:
        self._model = DiffusionModel(denoiser, scheduler, vae, condition)

    @classmethod
    @without_inherited_threads()
    def pretrained(cls, name: str | Path, *, device: Any = "cpu", dtype: Any = None) -> "DiffusionCodec":
        """Return the codec of a diffusers pipeline, from its folder or its name on the Hub. None of its code is run."""
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise RCCError(f"dtype must be one of torch's types of floats, such as torch.float16, not {dtype!r}")
        device, parts = usable_device(device), load_pipeline(name)
        for network in filter(None, (parts.denoiser, parts.vae)):
            nn.Module.to(network, device, dtype)
        return cls(*parts)

    @without_inherited_threads()
    def encode(
        self,
        image: AnyPicture,
        quality: float | None = None,
        *,
        max_bytes: int | None = None,
        psnr: float | None = None,
        steps: int | None = None,
    ) -> bytes:
        """Encode a picture's colours as a file's bytes. Give at most one of ``quality``, ``max_bytes`` and ``psnr``.

        Args:
            quality: From 1 to 12, and by default 4. It sets the noise that is left.
            max_bytes: Go on for as long as the file is no larger.
            psnr: Go on until the decoded picture has so many dB.
            steps: At most so many, each of which is a run of the network for either side. Fewer cost more bytes.
        """
        if len(given := [each for each in (quality, max_bytes, psnr) if each is not None]) > 1:
            raise RCCError(f"quality, max_bytes and psnr each set the rate, and {len(given)} are given; give only one")
        most_steps = 0 if steps is None else check_integer("steps", steps, 1, MOST_STEPS)
        picture = as_picture(image)
        encoder = _Encoder(self._model, picture, most_steps)
        if picture.profile or picture.png_colour or picture.signal:
            remark("a diffusion file holds no colour profile, so the picture will be shown as sRGB")
        if max_bytes is not None:
            return encoder.within(check_integer("max_bytes", max_bytes, 1, sys.maxsize))
        if psnr is not None:
            return encoder.reaching(check_number("psnr", psnr, 1, LOSSLESS_DB))
        quality = check_number("quality", DEFAULT_QUALITY if quality is None else quality, 1, HIGHEST_QUALITY)
        return encoder.up_to(schedule.level_of_quality(quality, self._model.is_latent))

    @without_inherited_threads()
    def decode(self, data: bytes, *, partial: bool = False, sharp: bool = False) -> Image.Image:
        """Return the picture, in mode RGB or L.

        Args:
            partial: Take a prefix of a file too, and decode its whole steps. Damage in a prefix may go unnoticed.
            sharp: Follow the probability-flow ODE to a sharp picture, in 20 more runs of the network. The default is
                the denoiser's best guess, which is more blurred and has a higher PSNR.
        """
        header, body = DiffusionHeader.split(data)
        model, size = self._model_and_size(header)
        belief, receiver = Belief(model, model.blank(*size)), _CHANNEL.receiver([_STRING_HEADER + body])
        samples, is_whole = [], True
        try:  # the string is read first, so that damage costs no run of the network
            for before, level in zip([0, *header.levels], header.levels, strict=False):
                samples.append(receiver.receive(replace(belief, level=before).prior_scales(level)))
            receiver.finish()
        except IncompleteStringError:
            if not partial:
                raise RCCError(
                    "the file is cut short, or damaged; partial=True or --partial decodes a prefix"
                ) from None
            is_whole = False
        for z, level in zip(_with_progress(samples, "decoding"), header.levels, strict=False):
            belief = belief.observe(z, level)
        if is_whole and not picture_check.agrees(_for_check(belief), header.check):
            raise RCCError(
                "the decoder has drifted far from the encoder, so its picture is wrong. Its model differs, or runs in "
                "too low a precision; try float32"
            )
        pixels = _pixels(model, belief.flow_to_the_end() if sharp else belief.guess, size, header.is_grey)
        return Image.fromarray(pixels[..., 0] if header.is_grey else pixels)

    def size_in(self, header: DiffusionHeader) -> tuple[int, int]:
        """Return the width and the height of a file's picture. Raise unless this model wrote that header."""
        return self._model_and_size(header)[1]

    def _model_and_size(self, header: DiffusionHeader) -> tuple[DiffusionModel, tuple[int, int]]:
        """Return the model as it ran for the file. The seal tells the file's version, which decides that."""
        size = header.size or self._model.usual_size
        if size is not None and header == header.sealed(self._model.whole_fingerprint()):
            return self._model, size
        if size is not None and header == header.sealed(self._model.fingerprint()):
            return self._model.as_in_release_0_3(), size
        raise RCCError("wrong model: the file was written with another one, or its header is damaged")


class _Encoder:
    """Sends one picture step by step. Only the last step's length is searched for."""

    def __init__(self, model: DiffusionModel, picture: Picture, most_steps: int) -> None:
        height, width, _ = picture.pixels.shape
        if width * height > MOST_PIXELS:
            raise RCCError(f"a diffusion file holds {MOST_PIXELS:,} pixels, and this picture is {width} x {height}")
        if is_transparent(picture):
            raise RCCError('a diffusion file holds no transparency; use image.convert("RGB") to drop it')
        if model.planes == 1 and picture.colour == "colour":
            raise RCCError('this model codes grey pictures, and this one has colour; use image.convert("L") to drop it')
        self._model, self._picture, self._size = model, picture, (width, height)
        self._x = model.to_signal(as_batch(planes_of(picture, model.planes)))
        size = None if self._size == model.usual_size else self._size
        self._header = DiffusionHeader(1, 0, most_steps, size, is_grey=picture.colour == "grey")

    def up_to(self, last: int) -> bytes:
        trial = self._start(last)
        for level in _with_progress(replace(self._header, last_level=last).levels, "coding"):
            trial = self._step(trial, level)
        return self._file(trial)

    def within(self, max_bytes: int) -> bytes:
        likely = schedule.likely_level(self._x.numel(), max_bytes)
        fitting, smallest = self._search(likely, lambda trial: trial.size > max_bytes)
        if fitting.belief.level == 0:
            raise RCCError(f"{max_bytes:,} bytes are out of reach: the smallest file has {smallest.size}")
        return self._file(fitting)

    def reaching(self, goal_db: float) -> bytes:
        if (best_db := self._psnr_db(self._x)) < goal_db:
            raise RCCError(f"{goal_db:g} dB are out of reach: the model's VAE gives this picture {best_db:.2f} dB")
        error = 2 * 10 ** (-goal_db / 20)
        levels = range(1, schedule.HIGHEST_LEVEL)
        likely = next((each for each in levels if schedule.usual_error(schedule.snr_of(each)) < error), levels[-1])
        _, reaching = self._search(likely, lambda trial: self._psnr_db(trial.belief.guess) >= goal_db)
        if (found_db := self._psnr_db(reaching.belief.guess)) < goal_db:
            raise RCCError(f"{goal_db:g} dB are out of reach: the last step gives {found_db:.2f} dB")
        return self._file(reaching)

    def _search(self, likely: int, is_beyond: Callable[[_Trial], bool]) -> tuple[_Trial, _Trial]:
        """Return the last trial before a target, and the first beyond it. If none is beyond, both are the last."""
        start = self._start(likely)
        for level in _with_progress(replace(self._header, last_level=schedule.HIGHEST_LEVEL).levels, "coding"):
            beyond = self._step(start, level)
            if is_beyond(beyond):
                break
            start = beyond
        before = start
        while beyond.belief.level - before.belief.level > 1:
            middle = self._step(start, (before.belief.level + beyond.belief.level) // 2)
            before, beyond = (before, middle) if is_beyond(middle) else (middle, beyond)
        return before, beyond

    def _start(self, likely_last: int) -> _Trial:
        spacing = schedule.spacing_for(self._x.numel(), likely_last, self._header.most_steps)
        self._header = replace(self._header, spacing=spacing)
        return _Trial(Belief(self._model, self._model.blank(*self._size)), _CHANNEL.sender(), 0)

    def _step(self, trial: _Trial, level: int) -> _Trial:
        sender = deepcopy(trial.sender)
        belief = trial.belief.send(sender, self._x, level)
        return _Trial(belief, sender, len(self._header.pack()) + len(_body(sender)))

    def _file(self, trial: _Trial) -> bytes:
        check = picture_check.check_of(_for_check(trial.belief))[:CHECK_BYTES]
        header = replace(self._header, last_level=trial.belief.level, check=check)
        return header.sealed(self._model.whole_fingerprint()).pack() + _body(trial.sender)

    def _psnr_db(self, signal: Tensor) -> float:
        return psnr_db(self._picture.pixels, _pixels(self._model, signal, self._size, self._header.is_grey))


def _body(sender: Sender) -> bytes:
    return sender.finish()[0][len(_STRING_HEADER) :]


def _for_check(belief: Belief) -> Tensor:
    """Return the guess in units in which the check allows a drift of about the guess's usual error."""
    return belief.guess * picture_check.TOLERANCE / schedule.usual_error(schedule.snr_of(belief.level))


def _pixels(model: DiffusionModel, signal: Tensor, size: tuple[int, int], is_grey: bool) -> Pixels:
    """Return the picture of a signal, of shape ``(height, width, 3)``."""
    planes = model.to_picture(signal)[0, :, : size[1], : size[0]]
    planes = planes.mean(0, keepdim=True) if is_grey else planes
    return np.rint(255 * planes.expand(3, -1, -1).permute(1, 2, 0).numpy()).astype(np.uint8)


def _with_progress(steps: Iterable[Any], doing: str) -> Iterable[Any]:
    return terminal.bar(steps, wanted=terminal.output_settings().shows_progress, desc=doing, unit="step")
