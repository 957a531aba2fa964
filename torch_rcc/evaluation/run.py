"""``torch-rcc eval``: models and a folder of photos in; JSON curves, a plot and BD-rates out."""

import multiprocessing
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

import torch
from PIL import features
from tqdm import tqdm

from torch_rcc.channels import configured
from torch_rcc.codec.image_files import find_files, read_picture
from torch_rcc.codec.rates import choose_rate, highest_quality
from torch_rcc.coding.settings import Method
from torch_rcc.devices import usable_device
from torch_rcc.errors import RCCError, check_integer
from torch_rcc.evaluation import report
from torch_rcc.evaluation.curves import RATE, Curve
from torch_rcc.evaluation.measure import BASELINE_QUALITIES, BaselinePoint, Figures, ModelPoint, codec_for
from torch_rcc.files import refuse_existing, write_atomically
from torch_rcc.zoo.architectures import blueprint_of
from torch_rcc.zoo.shipped import DEFAULT_MODEL
from torch_rcc.zoo.source import ModelFlags

Plan = dict[str, list[ModelPoint | BaselinePoint]]  # the points of each curve
Measurements = dict[str, list[Figures]]
_BASELINE_NAMES = {"jpeg": "JPEG", "webp": "WebP", "avif": "AVIF"}


@dataclass(frozen=True)
class Evaluation:
    """The command's arguments."""

    photos: Path
    output: Path
    models: list[str]
    methods: list[Method]
    qualities: list[float]
    baselines: list[str]
    compare: list[Path]
    effort: int | None
    seed: int
    flags: ModelFlags
    device: str
    jobs: int
    force: bool


def evaluate(request: Evaluation) -> bool:
    check_integer("--jobs", request.jobs, 1, 1024)
    paths, published = find_files(request.photos), [Curve.load(path) for path in request.compare]
    rank, ranks, device = _join_ranks(request.device)
    model_plan = _plan_models(request, device)
    plan = model_plan | _plan_baselines(request.baselines)
    outputs = {name: request.output / (re.sub(r"[^\w.]+", "-", name.lower()).strip("-") + ".json") for name in plan}
    plot_path, table_path = request.output / "rate-distortion.png", request.output / "report.md"
    for path in () if request.force else (*outputs.values(), plot_path, table_path):
        refuse_existing(path)

    measured = _measure_all(plan, paths[rank::ranks], request.jobs, show_progress=rank == 0)
    if ranks > 1:
        from accelerate.utils import gather_object

        measured = gather_object(measured)
        torch.distributed.destroy_process_group()
    if not measured:
        raise RCCError(f"none of the images in {request.photos} can be read")
    if rank == 0:
        description = f"Means over {len(measured)} images, from real files"
        curves = {name: Curve(name, description, _means([image[name] for image in measured])) for name in plan}
        ours = [curves[name] for name in model_plan]
        others = [curves[name] for name in plan if name not in model_plan] + published
        sections = [f"## {curve.name}\n\n{report.points_table(curve)}" for curve in ours]
        text = "\n\n".join([description, *sections, report.bd_rate_table(ours, others + ours[: len(ours) - 1])]) + "\n"
        print(text)
        for name, curve in curves.items():
            write_atomically(outputs[name], curve.to_json(), overwrite=request.force)
        write_atomically(table_path, text.encode(), overwrite=request.force)
        write_atomically(plot_path, report.plot(ours, others, request.photos.resolve().name), overwrite=request.force)
        print(f"wrote {len(curves)} curves, the tables and the plot to {request.output}")
    return True


def _join_ranks(device: str) -> tuple[int, int, str]:
    """Return this process's rank, the number of ranks and its device, under ``torchrun`` or alone."""
    usable_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        return 0, 1, device
    from accelerate import PartialState

    state = PartialState(cpu=device == "cpu")
    return state.process_index, state.num_processes, "cpu" if device == "cpu" else str(state.device)


def _plan_models(request: Evaluation, device: str) -> Plan:
    """A variable-rate model is a curve. Fixed-rate models of one architecture and channel share one."""
    plan: Plan = {}
    owners: dict[str, str] = {}
    for source in dict.fromkeys(request.models or [DEFAULT_MODEL]):
        model = codec_for(source, request.flags, device).model
        blueprint, count = blueprint_of(model), highest_quality(model)
        path = Path(source)
        label = (
            (path.resolve().parent.name if path.stem == "model" else path.stem)
            if count
            else f"{blueprint.architecture.rpartition(':')[2]}, {blueprint.channel}"
        )
        if count and owners.setdefault(label, source) != source:
            label = f"{label} {len(plan) + 1}"
        qualities = sorted(set(request.qualities or range(1, count + 1))) if count else [None]
        for quality in qualities:
            choose_rate(model, quality)  # refuse now what would fail later
        rounds = blueprint.channel == "rounding"
        for method in [None] if rounds else dict.fromkeys(request.methods or [blueprint.settings["method"]]):
            effort = None if rounds else request.effort
            with configured(model, method=method, effort=effort, seed=request.seed):  # refuse now what would fail later
                points = [ModelPoint(source, request.flags, device, q, method, effort, request.seed) for q in qualities]
            plan.setdefault(label if method is None else f"{label}, {method}", []).extend(points)
    return plan


def _plan_baselines(formats: list[str]) -> Plan:
    plan: Plan = {}
    for name in formats:
        if name == "jpeg" or features.check(name):
            plan[_BASELINE_NAMES[name]] = [BaselinePoint(name, quality) for quality in BASELINE_QUALITIES[name]]
        else:
            print(
                f"torch-rcc: note: this Pillow cannot write {name}, so that curve is left out",
                file=sys.stderr,
            )
    return plan


def _measure_image(plan: Plan, path: Path) -> Measurements | None:
    try:
        picture = read_picture(path)
        return {name: [point.measure(picture) for point in points] for name, points in plan.items()}
    except (ValueError, OSError) as error:  # Pillow's encoders raise these too, at sizes past their formats'
        tqdm.write(f"skipping {path}: {error}", sys.stderr)
        return None


def _measure_all(plan: Plan, paths: list[Path], jobs: int, show_progress: bool) -> list[Measurements]:
    progress = partial(tqdm, total=len(paths), unit="image", leave=False, disable=not show_progress)
    if jobs == 1:
        results = list(progress(map(partial(_measure_image, plan), paths)))
    else:
        threads = max(1, torch.get_num_threads() // jobs)
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), torch.set_num_threads, (threads,)) as pool:
            results = list(progress(pool.map(partial(_measure_image, plan), paths)))
    return [result for result in results if result is not None]


def _means(images: list[list[Figures]]) -> dict[str, list[float]]:
    """Average each point over the images that have each figure, and sort the points by rate."""
    points = []
    for figures in zip(*images, strict=True):
        known = {key: [value for image in figures if (value := image[key]) is not None] for key in figures[0]}
        points.append({key: round(fmean(values), 6) for key, values in known.items() if values})
    points.sort(key=lambda point: point[RATE])
    return {key: [point[key] for point in points] for key in points[0]}
