"""Which curves an evaluation measures, and their names."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from torch_rcc.adapter import ModelAdapter
from torch_rcc.channels import GatedChannel, configured
from torch_rcc.channels.gated import gated_channels
from torch_rcc.checkpoints.descriptions import description_of
from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.codecs.diffusion.codec import HIGHEST_QUALITY
from torch_rcc.codecs.loading import PREFIX, codec_for, diffusion_codec_for, is_diffusion, refuse_flags
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError
from torch_rcc.evaluation.baselines import BASELINES
from torch_rcc.evaluation.measure import BaselinePoint, DiffusionPoint, ModelPoint
from torch_rcc.pictures.limits import Reading
from torch_rcc.support.terminal import note
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FIRST_MODEL

Plan = dict[str, list[ModelPoint | DiffusionPoint | BaselinePoint]]  # the points of each curve


@dataclass(frozen=True)
class Evaluation:
    """The arguments of ``torch-rcc eval``."""

    photos: Path
    output: Path
    models: list[str]
    methods: list[Method]
    qualities: list[float]
    points: list[dict[str, Any]]  # the arguments of the model's methods, at each point of its curve
    baselines: list[str]
    metrics: list[str]
    compare: list[Path]
    effort: int | None
    seed: int
    steps: int | None
    refine: int
    estimate: bool
    keep: bool
    flags: ModelFlags
    reading: Reading
    jobs: int
    force: bool


def plan_models(request: Evaluation) -> Plan:
    """Return the points of each model's curves, and refuse settings that would fail later.

    A variable-rate model has its own curve. Fixed-rate models of one architecture and channel share one.
    """
    if request.estimate and request.refine:
        raise RCCError("--refine changes real files, and --estimate writes none; give only one of them")
    if request.steps and not any(map(is_diffusion, request.models)):
        raise RCCError("--steps applies only to a diffusion model")
    plan: Plan = {}
    owners: dict[str, str] = {}
    for source in dict.fromkeys(request.models or [DEFAULT_MODEL, FIRST_MODEL]):
        if is_diffusion(source):
            plan[unused(Path(source.removeprefix(PREFIX)).name, plan)] = [*_diffusion_points(request, source)]
            continue
        model = codec_for(source, request.flags, may_only_estimate=True).model
        adapter = ModelAdapter(model)
        only_estimates = request.estimate or not adapter.writes_files
        if only_estimates and not request.estimate:
            note(f"{source} has only a forward and writes no file, so its curve is an estimate from its likelihoods")
        description, is_variable, path = description_of(model), _is_variable(request, adapter), Path(source)
        label = f"{description.architecture.rpartition(':')[2]}, {description.channel}"
        if is_variable:
            label = path.resolve().parent.name if path.stem == "model" else path.stem
            label = label if owners.setdefault(label, source) == source else f"{label} {len(plan) + 1}"
        for arguments in request.points:
            adapter.checked(arguments)
        if request.refine:
            adapter.analysis_steps()  # here and below, refuse now what would fail later
        qualities, rounds = _qualities(request, source, adapter), description.channel == "rounding"
        effort = None if rounds else request.effort
        methods: Sequence[Method | None] = (
            [None] if rounds or only_estimates else [*request.methods] or [description.settings.get("method")]
        )
        if not qualities:
            continue
        for method in dict.fromkeys(methods):
            with configured(model, method=method, effort=effort, seed=request.seed):
                coding = method, effort, request.seed, request.refine, only_estimates
            parts = [label, method, "estimate" if only_estimates else None]
            if request.refine:
                parts.append(f"refine {request.refine}")
            points = [
                ModelPoint(source, request.flags, quality, *coding, arguments)
                for quality in qualities
                for arguments in request.points or [{}]
            ]
            plan.setdefault(", ".join(filter(None, parts)), []).extend(points)
    return plan


def _diffusion_points(request: Evaluation, source: str) -> list[DiffusionPoint]:
    refuse_flags(estimate=request.estimate, refine=request.refine)
    flags = ModelFlags(device=request.flags.device)  # the other flags are for any other models
    diffusion_codec_for(source, flags)  # refuse now what would fail later
    qualities = sorted(set(request.qualities or range(1, HIGHEST_QUALITY + 1)))
    return [DiffusionPoint(source, flags, quality, request.steps) for quality in qualities]


def _is_variable(request: Evaluation, adapter: ModelAdapter) -> bool:
    """Tell whether the model gets a curve of its own.

    A gated model that was trained for one lambda counts as fixed-rate, unless other qualities are asked for.
    """
    has_one_lambda = any(
        type(each) is GatedChannel and not each.is_variable_rate for each in gated_channels(adapter.model)
    )
    return len(request.points) > 1 or bool(adapter.rates.highest and (request.qualities or not has_one_lambda))


def _qualities(request: Evaluation, source: str, adapter: ModelAdapter) -> list[float] | list[None]:
    highest = adapter.rates.highest
    if not (highest and _is_variable(request, adapter)) or (len(request.points) > 1 and not request.qualities):
        return [None]
    qualities = sorted(set(request.qualities or range(1, highest + 1)))
    if request.models or source == DEFAULT_MODEL:
        return list(dict.fromkeys(adapter.rates.choose(quality).quality for quality in qualities))
    own = {rate.quality for rate in adapter.rates.all()}
    if lacking := [f"{quality:g}" for quality in qualities if quality not in own]:
        note(f"{source} has no quality {' or '.join(lacking)}")
    return [quality for quality in qualities if quality in own]


def plan_baselines(names: list[str], taken: Collection[str]) -> Plan:
    plan: Plan = {}
    for baseline in (BASELINES[name] for name in dict.fromkeys(names)):
        if (cause := baseline.why_unavailable()) is None:
            plan[unused(baseline.name, taken)] = [BaselinePoint(baseline, quality) for quality in baseline.qualities]
        else:
            note(f"{baseline.name} is left out, since the installed library cannot write it: {cause}")
    return plan


def unused(name: str, taken: Collection[str], pattern: str = "{} ({})") -> str:
    """Return ``name``, numbered by ``pattern`` if it is already taken."""
    return next(
        each for number in count(1) if (each := pattern.format(name, number) if number > 1 else name) not in taken
    )


def file_stems(names: Collection[str]) -> dict[str, str]:
    """Return a distinct file name, without a suffix, for each curve's name."""
    stems: dict[str, str] = {}
    for name in names:
        stems[name] = unused(re.sub(r"[^\w.]+", "-", name.lower()).strip("-.") or "curve", stems.values(), "{}-{}")
    return stems
