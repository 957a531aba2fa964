"""The training loop. It runs unchanged in one process, or in many under ``torchrun`` or Accelerate."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from torchvision.transforms.v2.functional import center_crop
from tqdm import tqdm

from torch_rcc.channels import UniformChannel
from torch_rcc.channels.layer import main_channels
from torch_rcc.checkpoints.import_paths import imported
from torch_rcc.errors import NotFinite, RCCError
from torch_rcc.metrics.distortions import OwnDistortion
from torch_rcc.pictures.limits import Reading
from torch_rcc.sampling.generator import derive
from torch_rcc.support import terminal
from torch_rcc.support.half_precision import choose_precision
from torch_rcc.support.ranks import Ranks
from torch_rcc.training import capture
from torch_rcc.training.advice import advice_on_recipe
from torch_rcc.training.data import Batches
from torch_rcc.training.device_crops import DeviceCrops
from torch_rcc.training.objective import Losses, Objective
from torch_rcc.training.optimisers import Optimisers
from torch_rcc.training.photos import Photos
from torch_rcc.training.process import TrainingProcess, join_ranks
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.run_folder import Run, RunFolder
from torch_rcc.training.skipping import SkippedSteps
from torch_rcc.training.splits import split_photos
from torch_rcc.training.start import planes_taken_by, starting_model
from torch_rcc.training.step import TrainingStep
from torch_rcc.training.validation import real_bytes, saved_model, try_checkpoint, validate
from torch_rcc.training.weights import RunningAverage

_LOG_EVERY = 20
_PCA_PIXELS = 1 << 22
_CODED_AT_THE_END = 4


def train(
    photo_folder: Path,
    recipe: Recipe,
    output: Path,
    *,
    resume: bool = False,
    force: bool = False,
    init: str | None = None,
    named: str | None = None,
    distortion: str | None = None,
    device: str | None = None,
    reading: Reading | None = None,
) -> Path:
    """Train as ``recipe`` says, and return the path of the checkpoint.

    ``init`` names weights to start from. ``named`` and ``distortion`` are import paths of the user's own code.
    """
    process, folder = join_ranks(device), RunFolder(output)
    log = terminal.log if process.number == 0 else lambda message: None
    if resume and not folder.state_path.exists():
        log(f"note: there is nothing to resume, since {folder.state_path} does not exist")
        resume = False
    if resume:
        folder.check_resumes(recipe, distortion)
    elif not force:
        folder.check_is_free()
    model, recipe = starting_model(recipe, str(folder.state_path) if resume else init, named)
    for line in advice_on_recipe(recipe, has_distortion=bool(distortion), has_init=bool(init)):
        log(line)
    paths, held_out = split_photos(photo_folder, recipe, lambda remark: log(f"note: {remark}"))
    scale_seed = recipe.seed if recipe.rescale else None
    photos = Photos(paths, recipe.crop_size, planes_taken_by(model, recipe), terminal.log, reading, scale_seed)
    if recipe.pca_start and not (resume or init):
        _start_linear(model, recipe, photos)
    precision = choose_precision(recipe.precision, process.device, log)
    own = None if distortion is None else OwnDistortion(imported(distortion), distortion)
    vars(model)["rcc_metric"] = distortion or recipe.metric
    objective = Objective(model, recipe, precision, own)
    writes_files = try_checkpoint(model, recipe, named, log)
    objective.to(process.device)
    average = RunningAverage(model, recipe.ema_decay).to(process.device) if recipe.ema_decay else None
    skipped = SkippedSteps(distortion or recipe.metric, scales_loss=precision == torch.float16)
    run = Run(model, average, Optimisers(model, recipe, process.device, precision), recipe, distortion, skipped)
    if resume:
        folder.restore(run)
        log(f"note: resuming after step {run.step:,}; the recipe ends at step {recipe.steps:,}")
    _anneal(run)
    batches, writer = _batches_on_device(photos, run, process, log), None
    if process.number == 0:
        crops = [center_crop(photo, [recipe.crop_size]) for photo in map(photos.read, held_out) if photo is not None]
        writer = _ProgressWriter(run, folder, Objective(run.result, recipe, precision, own).to(process.device), crops)
    try:
        _run_steps(run, objective, batches, process, writer)
    except NotFinite as error:
        kept = (
            "no checkpoint was written"
            if folder.saved_step is None
            else f"the checkpoint of step {folder.saved_step} is kept"
        )
        raise RCCError(f"{error}; {kept if writer else 'the run stops'}") from None
    process.finish()
    if writer is not None:
        writer.log.close()
    if writer is not None and writes_files:
        samples = [photo for photo in map(photos.read, held_out[:_CODED_AT_THE_END]) if photo is not None]
        _report_real_bytes(folder.model_path, recipe, named, samples or [photos.at(0)])
    return folder.model_path


def _start_linear(model: nn.Module, recipe: Recipe, photos: Photos) -> None:
    from torch_rcc.training.principal_components import start_from_principal_components  # CompressAI is slow to import

    batches = Batches(photos, recipe, rank=0)  # so that all ranks start alike
    crops = torch.cat(
        [batches[step] for step in range(math.ceil(_PCA_PIXELS / recipe.crop_size**2 / recipe.batch_size))]
    )
    start_from_principal_components(model, crops / 255, geometric_mean(recipe.lambdas))


class _ProgressWriter:
    """Logs, validates and writes checkpoints. Only the process of rank 0 has one."""

    def __init__(self, run: Run, folder: RunFolder, objective: Objective, held_out: list[Tensor]) -> None:
        self._run, self._folder, self._objective, self._held_out = run, folder, objective, held_out
        self.log = SummaryWriter(str(folder.log_path), purge_step=run.step + 1)
        self._reported_skips = 0
        folder.save_if_best(run)  # the run may have been stopped just before that write

    def checkpoint(self) -> None:
        run = self._run
        if self._held_out:
            loss = validate(self._objective, torch.stack(self._held_out), run.recipe, self.log, run.step, terminal.log)
            if math.isfinite(loss):
                run.best = min((loss, run.step), run.best or (loss, run.step))
        self._folder.save(run)
        if run.skipped.count > self._reported_skips:
            terminal.log(f"warning: {run.skipped.summary(run.step)}")
            self._reported_skips = run.skipped.count


def _batches_on_device(
    photos: Photos, run: Run, process: TrainingProcess, log: Callable[[str], None]
) -> Iterator[Tensor]:
    """Return the crops of the run's remaining steps: cut on the device if the photos fit there, and else sent to it."""
    recipe, device, steps = run.recipe, process.device, range(run.step, run.recipe.steps)
    batches = Batches(photos, recipe, process.number)
    if steps and (kept := DeviceCrops.if_worthwhile(photos, recipe, process.number, device)):
        return (kept[step] for step in steps)
    is_pinned = device.type == "cuda"
    if is_pinned and not recipe.workers:
        log("note: the photos are not kept on the GPU, so it waits for each batch; set workers to load them ahead")
    loader = DataLoader(batches, None, sampler=steps, num_workers=recipe.workers, pin_memory=is_pinned)
    return (crops.to(device, non_blocking=is_pinned) for crops in loader)


def _step_function(
    run: Run, objective: Objective, process: TrainingProcess, log: Callable[[str], None]
) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the function that takes one step. With ``compile`` on CUDA it becomes one graph, where that can be."""
    step = TrainingStep(run, objective, process.prepare(objective))
    if not run.recipe.compile or (graphs := capture.graphs_on(process.device)) is None:
        return step
    if Ranks.of_launcher().count > 1:
        log(capture.note_on_no_graph("several ranks share their gradients"))
    elif run.recipe.sharpness_at(0) != run.recipe.sharpness_at(run.recipe.steps):
        log(capture.note_on_no_graph("the sharpness changes from step to step"))
    else:
        return capture.CapturedStep(step, graphs, log)
    return step


def _run_steps(
    run: Run, objective: Objective, batches: Iterator[Tensor], process: TrainingProcess, writer: _ProgressWriter | None
) -> None:
    recipe, is_checkpoint_due, unread = run.recipe, False, list[Tensor]()
    take_step = _step_function(run, objective, process, terminal.log if writer else lambda message: None)
    is_hidden = not writer or terminal.output_settings().quiet
    progress = tqdm(batches, "training", recipe.steps, initial=run.step, unit="step", mininterval=1, disable=is_hidden)
    for crops in progress:
        torch.manual_seed(derive(recipe.seed, 1, process.number, run.step))  # each rank draws its own noise
        run.optimisers.set_rates(run.step)
        unread.append(take_step(crops, objective.quality_indexes_at(len(crops), run.step + process.number)))
        run.step += 1
        _anneal(run)
        is_last = run.step == recipe.steps
        is_log_due = run.step % _LOG_EVERY == 0 or is_last
        is_checkpoint_due = is_checkpoint_due or run.step % recipe.checkpoint_every == 0
        if not (is_log_due or is_checkpoint_due):
            continue
        losses = _read_results(run, unread)
        if writer is not None and is_log_due:
            figures = {name: value.item() for name, value in losses._asdict().items()}
            progress.set_postfix({name: f"{figures[name]:.3f}" for name in Losses._fields[:3]}, refresh=False)
            for name, value in (figures | {"skipped_steps": run.skipped.count}).items():
                writer.log.add_scalar(f"train/{name}", value, run.step)
        # A run that skips steps may have diverged, so its last good checkpoint stays until a step is taken.
        if is_checkpoint_due and not run.skipped.in_a_row and not is_last:
            is_checkpoint_due = False
            if writer is not None:
                writer.checkpoint()
    if writer is not None:
        writer.checkpoint()


def _read_results(run: Run, unread: list[Tensor]) -> Losses:
    """Fetch the results of the steps since the last call, in one wait, and count the skipped ones. Return the last."""
    for step, row in enumerate(torch.stack(unread).cpu(), start=run.step - len(unread) + 1):
        losses = Losses(*row[:-1])
        run.skipped.record(bool(row[-1]), losses, step, run.recipe.steps)
    unread.clear()
    return losses


def _report_real_bytes(path: Path, recipe: Recipe, named: str | None, photos: list[Tensor]) -> None:
    try:
        model = saved_model(path, recipe, named)
        terminal.log(f"mean of {terminal.counted(len(photos), 'photo')}, {real_bytes(model, photos)}")
    except RCCError as error:
        terminal.log(f"warning: the checkpoint is written, but coding with it fails: {error}")


def _anneal(run: Run) -> None:
    """Set the sharpness of the uniform channels to the recipe's value for this step."""
    if sharpness := run.recipe.sharpness_at(run.step):
        for channel in (*main_channels(run.model), *main_channels(run.result)):
            if isinstance(channel, UniformChannel):
                channel.sharpness = sharpness
