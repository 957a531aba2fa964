"""``calibrate``, step by step."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import fmean, median
from typing import Any, TypeVar, get_args

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_rcc.calibration.fitting import BATCH, choose_hyper_channel, fit, install_channels
from torch_rcc.calibration.metrics import Metric, distortions, quality_db
from torch_rcc.calibration.original import Original
from torch_rcc.calibration.photos import centre, gather, random_crop
from torch_rcc.calibration.report import Report
from torch_rcc.calling import Inputs, decompress, strings_in, survey
from torch_rcc.channels import configured
from torch_rcc.channels.layer import main_channels
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.evaluation.metrics import SMALLEST_MS_SSIM_SIDE
from torch_rcc.plugin import convert
from torch_rcc.protocol import as_codec_model

Model = TypeVar("Model", bound=nn.Module)

STEPS = 150
_CROP_SIDES = {1: 8192, 2: 192, 3: 32}  # by the number of dimensions
_MOST_CROPS = 300
_HOLD_OUT_EVERY = 8
_TRIMS, _TRIM_TOLERANCE_DB = 4, 0.015
_FIRST_DB_PER_LEVEL, _LONGEST_TRIM = 4.0, 0.7


def calibrate(model: Model, photos: Any, *, metric: Metric = "mse", steps: int = STEPS, quiet: bool = False) -> Model:
    """Return a copy of a trained ``model``, coded by ``trellis``, with the quality of its rounding in fewer bytes.

    The networks' weights are unchanged. The copy is in ``eval()`` mode, and its attribute ``calibration`` holds the
    figures that are printed. ``configure(copy, quality=...)`` moves it along its rate-distortion curve. If it gains
    nothing, there is a warning.

    Args:
        model: Any that ``convert`` takes, converted or not.
        photos: A folder, or an iterable of PIL images, paths, or tensors in [0, 1], alone or in batches. Up to 200 are
            read; a few dozen like those to be coded are enough.
        metric: What to hold: ``"mse"`` for PSNR, or ``"ms-ssim"``.
        steps: Of the fit. The time is about proportional.
        quiet: Prints neither progress nor the figures.
    """
    if metric not in get_args(Metric):
        raise RCCError(f"unknown metric {metric!r}; choose mse, which holds the PSNR, or ms-ssim")
    check_integer("steps", steps, 1, 10**6)
    if not isinstance(model, nn.Module):
        raise RCCError(f"calibrate takes a model, not {type(model).__name__}; see torch_rcc.load_model")
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        tuned = convert(model, "gaussian", "trellis").eval()
        with tqdm(desc="calibrating", unit="step", leave=False, mininterval=1, disable=quiet) as progress:
            report = _Calibration(tuned, metric, progress).run(photos, steps)
    tuned.calibration = report  # type: ignore[assignment]
    if not quiet:
        print(report, file=sys.stderr)
    if not report.gains:
        warnings.warn(
            f"calibration gains nothing for this model: {report.bpp:.4f} bpp at {report.db:.2f} dB, against "
            f"{report.original_bpp:.4f} bpp at {report.original_db:.2f} dB by rounding. Keep the original",
            stacklevel=2,
        )
    return tuned


class _Calibration:
    def __init__(self, model: Any, metric: Metric, progress: tqdm) -> None:
        if as_codec_model(model).stock_class is None:
            raise RCCError(f"calibrate needs a whole model, with its transforms, not a {type(model).__name__}")
        self._model, self._metric, self._progress = model, metric, progress
        self._like = next(model.parameters())
        with configured(model, method="dither"):
            self._inputs: Inputs = survey(model)
        self._original = Original(model)

    def run(self, source: Any, steps: int) -> Report:
        photos = self._usable(gather(source, self._inputs))
        torch.default_generator.manual_seed(0)
        count = max(2, steps // 6)  # of the photos to trim on
        held_out = photos[1::_HOLD_OUT_EVERY][: max(1, count // 2)]
        fitted = [photo for photo in photos if not any(photo is other for other in held_out)]
        fitted = [fitted[index] for index in torch.randperm(len(fitted))]
        crops, trimmed = self._crops(fitted, min(_MOST_CROPS, BATCH * steps)), fitted[-count:]
        self._progress.reset(steps + len(crops) // BATCH + (_TRIMS + 1) * len(trimmed) + 2 * len(held_out))

        targets = torch.cat([self._rounding_distortions(batch) for batch in crops.split(BATCH)])
        some, least = crops[: BATCH * count // 3], self._inputs.least
        other_side = least + self._inputs.step * (crops.shape[-1] == least)
        install_channels(self._model, some, self._inputs.example(self._model, other_side))
        choose_hyper_channel(self._model, some, self._metric)
        with _only_channels_learn(self._model):
            fit(self._model, crops, targets, self._metric, steps, self._progress.update)
        self._trim(trimmed)
        original_bpp, ideal_bpp, original_db = self._measure(held_out, self._original.code)
        bpp, db = self._measure(held_out, self._code)
        return Report(self._metric, len(held_out), original_bpp, original_db, ideal_bpp, bpp, db)

    def _usable(self, photos: list[Tensor]) -> list[Tensor]:
        if self._metric == "ms-ssim":
            photos = [photo for photo in photos if photo.ndim == 3 and min(photo.shape[1:]) >= SMALLEST_MS_SSIM_SIDE]
            if len(photos) < 2:
                raise RCCError(f"ms-ssim needs at least 2 pictures of at least {SMALLEST_MS_SSIM_SIDE} pixels a side")
        return photos

    def _crops(self, photos: list[Tensor], count: int) -> Tensor:
        usual = int(median(min(photo.shape[1:]) for photo in photos))
        side = self._inputs.side_for(min(usual, _CROP_SIDES[self._inputs.dimensions]))
        return torch.cat([random_crop(photos[number % len(photos)], side) for number in range(count)]).to(self._like)

    def _rounding_distortions(self, crops: Tensor) -> Tensor:
        pictures = torch.cat([self._original.picture(crop) for crop in crops.split(1)])
        if not pictures.isfinite().all():
            raise RCCError("cannot calibrate: the model's own pictures hold NaN or infinity")
        self._progress.update()
        return distortions(crops, pictures, self._metric)

    @torch.no_grad()
    def _trim(self, photos: list[Tensor]) -> None:
        """The fit sees crops and cheap noise. Move the noise level until whole photos, really coded, come out even."""
        goal, slope, last = self._measure(photos, self._original.code)[-1], _FIRST_DB_PER_LEVEL, None
        for _ in range(_TRIMS):
            gap = goal - self._measure(photos, self._code)[-1]
            if last is not None:
                slope = min(max((last[0] - gap) / last[1], 0.3), 10.0)
            move = min(max(gap / slope, -_LONGEST_TRIM), _LONGEST_TRIM)
            for channel in main_channels(self._model):
                channel.level += move
            if abs(gap) < 4 * _TRIM_TOLERANCE_DB:
                return
            last = gap, move

    def _code(self, x: Tensor) -> tuple[int, Tensor]:
        coded = self._model.compress(x)
        return sum(map(len, strings_in(coded))), decompress(self._model, coded)

    @torch.no_grad()
    def _measure(self, photos: list[Tensor], code: Callable[[Tensor], tuple[Any, ...]]) -> list[float]:
        """Return the mean of each size that ``code`` gives, in bits per pixel, and of the quality."""
        rows = []
        for photo in photos:
            x = centre(photo, map(self._side_to_measure, photo.shape[1:]))[None].to(self._like)
            *sizes, picture = code(self._inputs.pad(x))
            picture = picture[:, :, *map(slice, x.shape[2:])]
            rows.append([*(8 * size / x[0, 0].numel() for size in sizes), quality_db(x, picture, self._metric)])
            self._progress.update()
        return [fmean(column) for column in zip(*rows, strict=True)]

    def _side_to_measure(self, side: int) -> int:
        """Cut rather than pad, where enough is left."""
        shorter = self._inputs.side_for(side + 1) - self._inputs.step
        return shorter if side >= shorter >= max(self._inputs.least, _CROP_SIDES[self._inputs.dimensions]) else side


@contextmanager
def _only_channels_learn(model: nn.Module) -> Iterator[None]:
    ours = {id(parameter) for channel in main_channels(model) for parameter in channel.parameters()}
    frozen = [parameter for parameter in model.parameters() if parameter.requires_grad and id(parameter) not in ours]
    for parameter in frozen:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in frozen:
            parameter.requires_grad_(True)
