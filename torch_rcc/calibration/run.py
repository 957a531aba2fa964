"""The ``calibrate`` function: convert a model, fit its channels, match its quality, and measure the result."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from statistics import fmean, median
from typing import Any, TypeVar

import torch
from compressai.entropy_models import EntropyModel
from torch import Tensor, nn
from tqdm import tqdm

from torch_rcc.adapter import ModelAdapter
from torch_rcc.calibration.baselines import ChannelBaseline, RoundingBaseline
from torch_rcc.calibration.fitting import BATCH, choose_hyper_channel, fit, install_channels
from torch_rcc.calibration.photos import centre, gather, random_crop
from torch_rcc.calibration.report import Report
from torch_rcc.channels import configure
from torch_rcc.channels.gated import gated_channels
from torch_rcc.channels.layer import coding_layers
from torch_rcc.errors import ModelRefused, RCCError, check_integer
from torch_rcc.metrics.distortions import distortions, quality_db
from torch_rcc.metrics.table import CALIBRATED_LOSSES, METRIC_OF_LOSS, MSE
from torch_rcc.plugin import convert
from torch_rcc.support.copies import copy_of
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.support.generators import OwnGenerator

Model = TypeVar("Model", bound=nn.Module)

STEPS = 150
_CROP_SIDES = {1: 8192, 2: 192, 3: 32}  # by the number of dimensions
_MOST_CROPS = 300
_HOLD_OUT_EVERY = 8
_ADJUSTMENTS, _TOLERANCE_DB = 4, 0.015
_FIRST_DB_PER_LOG_GAIN, _LARGEST_ADJUSTMENT = 4.0, 0.7


@without_inherited_threads()
def calibrate(
    model: Model,
    photos: Any,
    *,
    metric: str = MSE,
    steps: int = STEPS,
    quiet: bool = False,
    arguments: Mapping[str, Any] | None = None,
) -> Model:
    """Return a copy of a trained ``model``, coded by ``trellis``, with the quality of its rounding in fewer bytes.

    The networks' weights are unchanged. The copy is in ``eval()`` mode, and its attribute ``calibration`` holds the
    figures that are printed. ``configure(copy, quality=...)`` moves it along its rate-distortion curve. If it gains
    nothing, there is a warning.

    Args:
        model: Any that ``convert`` takes, converted or not. One that has a gate already, or is built from our
            layers, is measured against itself and not against rounding.
        photos: A folder, or an iterable of PIL images, paths, or tensors in [0, 1], alone or in batches. Up to 200 are
            read; a few dozen like those to be coded are enough.
        metric: The quality to keep: ``"mse"`` for PSNR, or ``"ms-ssim"``.
        steps: The number of steps in the fit. The time is about proportional to it.
        quiet: Prints neither progress nor the figures.
        arguments: Further arguments of the model's methods, as for ``convert``.
    """
    if metric not in CALIBRATED_LOSSES:
        raise RCCError(f"unknown metric {metric!r}; choose from {', '.join(CALIBRATED_LOSSES)}; {MSE} holds the PSNR")
    check_integer("steps", steps, 1, 10**6)
    if not isinstance(model, nn.Module):
        raise RCCError(f"calibrate takes a model, not {type(model).__name__}; see torch_rcc.load_model")
    with torch.inference_mode(False), torch.enable_grad(), OwnGenerator(0):
        tuned, baseline = _prepared(model, arguments)
        with tqdm(desc="calibrating", unit="step", leave=False, mininterval=1, disable=quiet) as progress:
            report = _Calibration(tuned, baseline, metric, progress).run(photos, steps)
    vars(tuned).update(calibration=report, rcc_metric=metric)
    if not quiet:
        print(report, file=sys.stderr)
    if not report.gains:
        warnings.warn(
            f"calibration gains nothing for this model: {report.bpp:.4f} bpp at {report.db:.2f} dB, against "
            f"{report.original_bpp:.4f} bpp at {report.original_db:.2f} dB before. Keep the original",
            stacklevel=2,
        )
    return tuned


def _prepared(model: Any, arguments: Mapping[str, Any] | None) -> tuple[Any, RoundingBaseline | ChannelBaseline]:
    """Return the copy that is to be calibrated, and what that is measured against."""
    adapter = ModelAdapter(model)
    has_rounding = any(isinstance(module, EntropyModel) for module in model.modules())
    is_built_on_layers = bool(coding_layers(model)) and not (adapter.is_converted or has_rounding)
    if not gated_channels(model) and (not is_built_on_layers or adapter.takes_quality):
        tuned = convert(model, "gaussian", "trellis", arguments=arguments).eval()
        if not ModelAdapter(tuned).is_converted:
            raise RCCError(f"calibrate needs a whole model, with its transforms, not a {type(tuned).__name__}")
        return tuned, RoundingBaseline(tuned)
    try:
        tuned = copy_of(model).eval()
        ModelAdapter(tuned).set_default_arguments(arguments)
        baseline = ChannelBaseline(tuned)
    except ModelRefused as error:
        raise RCCError(f"cannot calibrate {type(model).__name__}: {error}") from error.__cause__
    for layer in coding_layers(tuned):
        if layer.kind != "uniform":
            configure(layer, method="trellis")
    return tuned, baseline


class _Calibration:
    """The steps of one calibration, which change ``model`` in place."""

    def __init__(self, model: Any, baseline: RoundingBaseline | ChannelBaseline, metric: str, progress: tqdm) -> None:
        self._model, self._baseline, self._metric, self._progress = model, baseline, metric, progress
        self._adapter = ModelAdapter(model, "be calibrated")
        self._like = self._adapter.a_weight
        with self._adapter.running(method=None if isinstance(baseline, ChannelBaseline) else "dither") as running:
            self._inputs = running.facts.signals()

    def run(self, source: Any, steps: int) -> Report:
        with OwnGenerator(1):  # a data loader draws numbers too, which must not change the fit
            photos = self._usable(gather(source, self._inputs))
        count = max(2, steps // 6)  # of the photos on which the quality is matched
        held_out = photos[1::_HOLD_OUT_EVERY][: max(1, count // 2)]
        fitted = [photo for photo in photos if not any(photo is other for other in held_out)]
        fitted = [fitted[index] for index in torch.randperm(len(fitted))]
        crops, matched = self._crops(fitted, min(_MOST_CROPS, BATCH * steps)), fitted[-count:]
        self._progress.reset(steps + len(crops) // BATCH + (_ADJUSTMENTS + 1) * len(matched) + 2 * len(held_out))

        targets = torch.cat([self._baseline_distortions(batch) for batch in crops.split(BATCH)])
        some, least = crops[: BATCH * count // 3], self._inputs.least
        other_side = least + self._inputs.step if crops.shape[-1] == least else least
        install_channels(self._adapter, some, self._inputs.example(self._model, other_side))
        if was_rounding := isinstance(self._baseline, RoundingBaseline):
            choose_hyper_channel(self._adapter, some, self._metric)
        if gated_channels(self._model):  # posteriors and uniform channels have no gate to fit
            with _only_channels_learn(self._model):
                fit(self._adapter, crops, targets, self._metric, steps, self._progress.update)
            self._match_quality(matched)
        original_bpp, ideal_bpp, original_db = self._measure(held_out, self._baseline.code)
        bpp, db = self._measure(held_out, self._code)
        return Report(self._metric, len(held_out), original_bpp, original_db, ideal_bpp, bpp, db, was_rounding)

    def _usable(self, photos: list[Tensor]) -> list[Tensor]:
        if (least := METRIC_OF_LOSS[self._metric].smallest_side) > 1:
            photos = [photo for photo in photos if photo.ndim == 3 and min(photo.shape[1:]) >= least]
            if len(photos) < 2:
                raise RCCError(f"{self._metric} needs at least 2 pictures of at least {least} pixels a side")
        return photos

    def _crops(self, photos: list[Tensor], count: int) -> Tensor:
        usual = int(median(min(photo.shape[1:]) for photo in photos))
        side = self._inputs.side_for(min(usual, _CROP_SIDES[self._inputs.dimensions]))
        return torch.cat([random_crop(photos[number % len(photos)], side) for number in range(count)]).to(self._like)

    def _baseline_distortions(self, crops: Tensor) -> Tensor:
        pictures = torch.cat([self._baseline.picture(crop) for crop in crops.split(1)])
        if not pictures.isfinite().all():
            raise RCCError("cannot calibrate: the model's own pictures hold NaN or infinity")
        self._progress.update()
        return distortions(crops, pictures, self._metric)

    @torch.no_grad()
    def _match_quality(self, photos: list[Tensor]) -> None:
        """Adjust the noise until whole, really coded photos match the baseline. The fit saw crops and cheap noise."""
        goal, slope, last = self._measure(photos, self._baseline.code)[-1], _FIRST_DB_PER_LOG_GAIN, None
        for _ in range(_ADJUSTMENTS):
            gap = goal - self._measure(photos, self._code)[-1]
            if last is not None:
                slope = min(max((last[0] - gap) / last[1], 0.3), 10.0)
            move = min(max(gap / slope, -_LARGEST_ADJUSTMENT), _LARGEST_ADJUSTMENT)
            for channel in gated_channels(self._model):
                channel.level.add_(move / channel.layout.factor_on("level"))
            if abs(gap) < 4 * _TOLERANCE_DB:
                return
            last = gap, move

    def _code(self, x: Tensor) -> tuple[int, Tensor]:
        with self._adapter.running() as running:
            return running.size_and_picture(x)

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
        """Return ``side`` cut to a size that needs no padding, if enough is left, and otherwise unchanged."""
        shorter = self._inputs.side_for(side + 1) - self._inputs.step
        return shorter if side >= shorter >= max(self._inputs.least, _CROP_SIDES[self._inputs.dimensions]) else side


@contextmanager
def _only_channels_learn(model: nn.Module) -> Iterator[None]:
    ours = {id(parameter) for channel in gated_channels(model) for parameter in channel.parameters()}
    frozen = [
        parameter for parameter in nn.Module.parameters(model) if parameter.requires_grad and id(parameter) not in ours
    ]
    for parameter in frozen:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in frozen:
            parameter.requires_grad_(True)
