"""Which curves an evaluation measures, and their names."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from torch_rcc.adapter import ModelAdapter
from torch_rcc.channels import GatedChannel, configure
from torch_rcc.channels.gated import gated_channels
from torch_rcc.channels.layer import coding_layers
from torch_rcc.checkpoints.descriptions import description_of
from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.checkpoints.hub import is_on_hub
from torch_rcc.codecs.diffusion.codec import HIGHEST_QUALITY
from torch_rcc.codecs.loading import PREFIX, refuse_flags
from torch_rcc.coding.settings import Method
from torch_rcc.errors import RCCError
from torch_rcc.evaluation.baselines import BASELINES
from torch_rcc.evaluation.measure import BaselinePoint, DiffusionPoint, ModelPoint, ModelSource
from torch_rcc.pictures.limits import Reading
from torch_rcc.support.copies import private_copy
from torch_rcc.support.terminal import note
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FIRST_MODEL

Plan = dict[str, list[ModelPoint | DiffusionPoint | BaselinePoint]]  # the points of each curve
_DEFAULT_MODELS = (DEFAULT_MODEL, FIRST_MODEL)
_LONGEST_STEM = 50  # characters, each of which may take four bytes of a file's name


@dataclass(frozen=True)
class Evaluation:
    """What is to be measured. No ``models`` stands for the two compact ones.

    Attributes:
        points: The arguments of the model's methods, at each point of its curve.
        keep: Whether each image's result holds its coded files and decoded pictures.
    """

    models: Sequence[ModelSource]
    metrics: list[str]
    flags: ModelFlags
    methods: Sequence[Method] = ()
    qualities: Sequence[float] = ()
    points: Sequence[dict[str, Any]] = ()
    effort: int | None = None
    seed: int = 0
    steps: int | None = None
    refine: int = 0
    estimate: bool = False
    keep: bool = False
    reading: Reading | None = None


def plan_models(request: Evaluation) -> Plan:
    """Return the points of each model's curves, and refuse settings that would fail later.

    Models that were given one name share a curve. Of the others, a variable-rate model has its own, and fixed-rate
    models of one architecture and channel share one.
    """
    if request.estimate and request.refine:
        raise RCCError("refining changes real files, and an estimate writes none; ask for only one of them")
    if request.steps and not any(source.is_diffusion for source in request.models):
        raise RCCError("--steps applies only to a diffusion model")
    plan: Plan = {}
    owners: dict[str, str] = {}
    for source in dict.fromkeys(request.models or [ModelSource(name, request.flags) for name in _DEFAULT_MODELS]):
        if source.is_diffusion:
            name = source.name or unused(Path(source.text.removeprefix(PREFIX)).name, plan)
            plan.setdefault(name, []).extend(_diffusion_points(request, source))
            continue
        adapter = ModelAdapter(source.codec().model)
        is_variable = _is_variable(request, adapter)
        if source.name and sum(each.name == source.name for each in request.models) > 1:
            is_variable = len(request.points) > 1  # then each model is one point of their curve
        label = source.name or _label_of(source, adapter, is_variable)
        if is_variable and not source.name and owners.setdefault(label, source.text) != source.text:
            label = f"{label} {len(plan) + 1}"
        for method, points in _points_by_method(request, source, adapter, is_variable).items():
            if source.name:
                details = [method if len(set(request.methods)) > 1 else None]
            else:
                details = [method, "estimate" if points[0].only_estimates else None]
                details.append(f"refine {request.refine}" if request.refine else None)
            plan.setdefault(", ".join(filter(None, [label, *details])), []).extend(points)
    return plan


def _label_of(source: ModelSource, adapter: ModelAdapter, is_variable: bool) -> str:
    if not is_variable:
        description = description_of(adapter.model)
        return f"{description.architecture.rpartition(':')[2]}, {description.channel}"
    path = Path(source.text)
    if is_on_hub(source.text) or path.is_dir():
        return source.text.removeprefix("hf://") if is_on_hub(source.text) else path.resolve().name
    return path.resolve().parent.name if path.stem == "model" else path.stem


def _points_by_method(
    request: Evaluation, source: ModelSource, adapter: ModelAdapter, is_variable: bool
) -> dict[Method | None, list[ModelPoint]]:
    cause = None if request.estimate else adapter.why_it_writes_no_file()
    only_estimates, rounds = request.estimate or bool(cause), not coding_layers(adapter.model)
    if cause:
        note(f"{source.text} can write no file, so its curve is an estimate from its likelihoods. {cause}")
    for arguments in request.points:
        adapter.checked(arguments)
    if request.refine:
        adapter.analysis_steps()  # here and below, refuse now what would fail later
    qualities, effort = _qualities(request, source.text, adapter) if is_variable else [None], request.effort
    methods: Sequence[Method | None] = request.methods
    if rounds or only_estimates:
        methods, effort = [None], None if rounds else effort
    elif not methods:
        methods = [None if source.name else description_of(adapter.model).settings.get("method")]
    found = {}
    for method in methods if qualities else ():
        configure(private_copy(adapter.model), method=method, effort=effort, seed=request.seed)
        coding = method, effort, request.seed, request.refine, only_estimates
        found[method] = [
            ModelPoint(source, quality, *coding, arguments)
            for quality in qualities
            for arguments in request.points or [{}]
        ]
    return found


def _diffusion_points(request: Evaluation, source: ModelSource) -> list[DiffusionPoint]:
    refuse_flags(estimate=request.estimate, refine=request.refine)
    source.codec()  # refuse now what would fail later
    qualities = sorted(set(request.qualities or range(1, HIGHEST_QUALITY + 1)))
    return [DiffusionPoint(source, quality, request.steps) for quality in qualities]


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
    if not highest or (len(request.points) > 1 and not request.qualities):
        return [None]
    qualities = sorted(set(request.qualities or range(1, highest + 1)))
    if request.models or source == DEFAULT_MODEL:
        return list(dict.fromkeys(adapter.rates.choose(quality).quality for quality in qualities))
    own = {rate.quality for rate in adapter.rates.all()}
    if lacking := [f"{quality:g}" for quality in qualities if quality not in own]:
        note(f"{source} has no quality {' or '.join(lacking)}")
    return [quality for quality in qualities if quality in own]


def plan_baselines(names: Sequence[str], taken: Collection[str]) -> Plan:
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
        stems[name] = unused(
            re.sub(r"[^\w.]+", "-", name.lower())[:_LONGEST_STEM].strip("-.") or "curve", stems.values(), "{}-{}"
        )
    return stems
