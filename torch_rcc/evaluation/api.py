"""``evaluate`` and ``bd_rate``: measuring and comparing codecs from Python."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.codecs.diffusion.codec import DiffusionCodec
from torch_rcc.codecs.image.codec import CommandCodec, ImageCodec
from torch_rcc.codecs.loading import PREFIX, is_diffusion
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.evaluation.averages import curves_of
from torch_rcc.evaluation.baselines import BASELINES
from torch_rcc.evaluation.bd_rates import compared
from torch_rcc.evaluation.curve_files import curve_in, load_curve
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.images import Photo, listing_of, measure_images, named_photos
from torch_rcc.evaluation.measure import BaselinePoint, ModelSource
from torch_rcc.evaluation.metrics import metric_key, metric_keys, metric_named
from torch_rcc.evaluation.plan import Evaluation, Plan, plan_models
from torch_rcc.metrics.table import PSNR
from torch_rcc.support.devices import usable_device

AnyCurve = Curve | str | PathLike[str] | Mapping[str, Any]


def evaluate(
    photos: str | PathLike[str] | Iterable[Any],
    models: Mapping[str, Any],
    *,
    qualities: Sequence[float] | None = None,
    baselines: Sequence[str] = (),
    metrics: Sequence[str] = (),
    method: Method | None = None,
    effort: int | None = None,
    seed: int = 0,
    refine: int = 0,
    estimate: bool = False,
    arguments: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    device: torch.device | str | None = None,
) -> dict[str, Curve]:
    """Code photos to real files and back, and return a rate-distortion curve by the name of each model and baseline.

    It measures as ``torch-rcc eval`` does. A curve's ``results`` holds a list of means for each figure, such as
    ``"bpp"`` and ``"psnr-rgb"``, in order of rate. A photo that cannot be read or coded is left out of every curve,
    with a warning. No model is changed or moved.

    Args:
        photos: A folder, one picture's path, or a list of paths or of pictures as ``ImageCodec.encode`` takes them.
        models: By the name of its curve: a model, a codec, or a name or a path as ``--model`` takes it. A list of them
            makes one curve of fixed-rate models.
        qualities: The points of a variable-rate model. By default they are all its whole qualities.
        baselines: Standard codecs, such as ``"jpeg"``, ``"webp"``, ``"avif"`` and ``"jxl"``.
        metrics: Those to measure beside PSNR and MS-SSIM, such as ``"ssimulacra2"``.
        method: As for ``ImageCodec.encode``, as are ``effort``, ``seed`` and ``refine``.
        estimate: Take the rate from the likelihoods, and write no files.
        arguments: Further arguments of the models' methods. A list of them makes a curve.
        device: For the models that are given by a name or a path.
    """
    if not isinstance(models, Mapping) or not all(isinstance(name, str) and name for name in models):
        raise RCCError('models must be a dict with a name for each curve, such as {"ours": model}')
    points = [dict(each) for each in ([arguments] if isinstance(arguments, Mapping) else arguments or ())]
    flags = ModelFlags(
        device=None if device is None else str(usable_device(device)), arguments=next(iter(points), None)
    )
    keys, named, baseline_plan = metric_keys(_listed(metrics)), _named_photos(photos), _plan_of(_listed(baselines))
    for key in keys:
        metric_named(key)  # which refuses a bad one
    if clashes := models.keys() & baseline_plan.keys():
        raise RCCError(f"{min(clashes)} names both a model and a baseline; give the model another name")
    if not (models or baseline_plan):
        raise RCCError("there is nothing to measure; give a model or a baseline")
    request = Evaluation(
        models=[source for name, given in models.items() for source in _sources_of(name, given, flags)],
        metrics=keys,
        flags=flags,
        methods=[method] if method else [],
        qualities=[] if qualities is None else _listed(qualities),
        points=points,
        effort=effort,
        seed=seed,
        refine=check_integer("refine", refine, 0, 10**6),
        estimate=estimate,
    )
    plan = (plan_models(request) if models else {}) | baseline_plan
    images = list(measure_images(request, plan, named))
    failed = [f"{image.name}: {image.error}" for image in images if image.error]
    if len(failed) == len(images):
        raise RCCError(f"none of the photos can be measured; {failed[0] if failed else 'there are none'}")
    for failure in failed:
        warnings.warn(f"the curves leave out {failure}", stacklevel=2)
    return curves_of(plan, [image for image in images if not image.error], keys)


def bd_rate(anchor: AnyCurve, curve: AnyCurve, metric: str = PSNR) -> float:
    """Return by how many percent the files of ``curve`` are larger than those of ``anchor``, at equal quality.

    A saving is negative. Each curve comes from ``evaluate``, or is the path or the contents of a JSON file in
    CompressAI's schema. Curves that share no range of quality are an error, and those that share little get a warning.
    """
    key = metric_key(metric)
    anchor, curve = _as_curve(anchor, key), _as_curve(curve, key)
    percent, remark = compared(curve, anchor, key)
    if percent is None:
        raise RCCError(f"there is no BD-rate of {curve.name} against {anchor.name}: {remark}")
    if remark:
        warnings.warn(remark.removeprefix("warning: "), stacklevel=2)
    return percent


def _as_curve(curve: AnyCurve, metric: str) -> Curve:
    if isinstance(curve, str | PathLike):
        curve = load_curve(Path(curve), [metric])
    elif isinstance(curve, Mapping):
        text = json.dumps(
            dict(curve), default=lambda array: array.tolist() if hasattr(array, "tolist") else repr(array)
        )
        curve = curve_in(json.loads(text), Path("the curve"), text, [metric])
    elif not isinstance(curve, Curve):
        raise RCCError(f"a curve comes from evaluate, or is a JSON file's path or contents, not {type(curve).__name__}")
    if not curve.points(metric):
        raise RCCError(f"the curve {curve.name} has no {metric}; give that to evaluate in metrics=")
    return curve


def _listed(values: Any) -> list[Any]:
    """Return ``values`` as a list. One name or one number stands for a list of it."""
    if hasattr(values, "tolist"):
        values = values.tolist()
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _named_photos(photos: Any) -> Iterable[Photo]:
    if isinstance(photos, str | PathLike):
        return named_photos(Path(photos), listing_of(Path(photos)).files)
    if not isinstance(photos, Iterable) or getattr(photos, "ndim", 4) != 4:
        raise RCCError(f"photos must be a folder, a path or a list of pictures, not one {type(photos).__name__}")
    return (
        (Path(each), Path(each)) if isinstance(each, str | PathLike) else (Path(f"photo {number}"), each)
        for number, each in enumerate(photos)
    )


def _plan_of(baselines: list[str]) -> Plan:
    plan: Plan = {}
    for name in baselines:
        if name not in BASELINES:
            raise RCCError(f"unknown baseline {name!r}; choose from {', '.join(BASELINES)}")
        if cause := BASELINES[name].why_unavailable():
            raise RCCError(f"the installed library cannot write {name}: {cause}")
        plan[name] = [BaselinePoint(BASELINES[name], quality) for quality in BASELINES[name].qualities]
    return plan


def _sources_of(name: str, given: Any, flags: ModelFlags) -> list[ModelSource]:
    models = list(given) if isinstance(given, list | tuple) else [given]
    if not models:
        raise RCCError(f"the curve {name} has no model")
    return [ModelSource(name, flags, name, _codec_of(model, flags)) for model in models]


def _codec_of(model: Any, flags: ModelFlags) -> CommandCodec | DiffusionCodec:
    if isinstance(model, DiffusionCodec):
        return model
    if isinstance(model, str) and is_diffusion(model):
        return DiffusionCodec.pretrained(model.removeprefix(PREFIX), device=flags.device or "cpu")
    if isinstance(model, str | PathLike):
        model = flags.load(str(model))
    if not isinstance(model, nn.Module | ImageCodec):
        raise RCCError(f"a model to evaluate is a module, a codec, a name or a path, not {type(model).__name__}")
    return CommandCodec(model.model if isinstance(model, ImageCodec) else model, may_only_estimate=True)
