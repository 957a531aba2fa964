"""The training loop. It runs unchanged in one process, or in many under ``torchrun`` or Accelerate."""

import math
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torch_rcc.channels import UniformChannel, configured
from torch_rcc.channels.layer import main_channels
from torch_rcc.errors import RCCError
from torch_rcc.sampling.generator import derive
from torch_rcc.training.data import Batches, split_photos
from torch_rcc.training.objective import Losses, Objective
from torch_rcc.training.optimisers import Optimisers
from torch_rcc.training.precision import choose_precision
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.run_folder import RunFolder
from torch_rcc.training.start import planes_taken_by, starting_model

_MOST_BAD_STEPS = 25  # in a row; loss scaling alone skips about 16 at the start
_LOG_EVERY = 20


def train(
    photo_folder: Path,
    recipe: Recipe,
    output: Path,
    *,
    resume: bool = False,
    force: bool = False,
    init: str | None = None,
    named: str | None = None,
) -> Path:
    """Train as ``recipe`` says, and return the path of the checkpoint.

    ``init`` names weights to start from, and ``named`` is the import path of the user's own class.
    """
    accelerator = Accelerator(cpu=not torch.accelerator.is_available(), mixed_precision="no")
    rank, leads, folder = accelerator.process_index, accelerator.is_main_process, RunFolder(output)
    resume = resume and folder.state_path.exists()
    if not (resume or force):
        folder.check_is_free()
    if resume:
        folder.check_resumes(recipe)
    model, recipe = starting_model(recipe, str(folder.state_path) if resume else init, named)
    photos, held_out = split_photos(photo_folder, recipe, planes_taken_by(model), _report)
    precision = choose_precision(recipe.precision, accelerator.device, _report if leads else lambda note: None)
    objective = Objective(model, recipe, precision).to(accelerator.device)
    optimisers = Optimisers(model, recipe, accelerator.device, precision)
    step = folder.restore(optimisers) if resume else 0
    losses_of: Callable[[Tensor, Tensor], Losses] = accelerator.prepare(objective)
    losses_of = torch.compile(losses_of) if recipe.compile else losses_of
    log = SummaryWriter(str(folder.log_path), purge_step=step + 1) if leads else None

    def checkpoint() -> None:
        if log is not None:
            _validate(objective, held_out, recipe, log, step)
            folder.save(model, optimisers, recipe, step)

    steps, bad_steps = range(step, recipe.steps), 0
    batches = DataLoader(Batches(photos, recipe, rank), None, sampler=steps, num_workers=recipe.workers)
    progress = tqdm(batches, "training", recipe.steps, initial=step, unit="step", mininterval=1, disable=not leads)
    for crops in progress:
        torch.manual_seed(derive(recipe.seed, 1, rank, step))  # each rank draws its own noise
        levels = objective.levels_at(len(crops), step + rank)
        losses = losses_of(crops.to(accelerator.device), levels.to(accelerator.device))
        bad_steps = 0 if optimisers.update(losses.loss + losses.auxiliary, step) else bad_steps + 1
        step += 1
        if bad_steps >= _MOST_BAD_STEPS or (bad_steps and step == recipe.steps and precision != torch.float16):
            raise RCCError(
                f"the loss is not finite at step {step}; the last checkpoint is kept. Lower the learning rate"
            )
        _anneal(model, recipe.sharpness_at(step))
        if log is not None and (step % _LOG_EVERY == 0 or step == recipe.steps):
            figures = {name: value.item() for name, value in losses._asdict().items()}
            progress.set_postfix({name: f"{figures[name]:.3f}" for name in Losses._fields[:3]}, refresh=False)
            for name, value in figures.items():
                log.add_scalar(f"train/{name}", value, step)
        if step % recipe.checkpoint_every == 0 and step < recipe.steps and not bad_steps:
            checkpoint()
    _anneal(model, recipe.sharpness_at(step))
    checkpoint()
    if log is not None:
        log.close()
    accelerator.end_training()
    return folder.model_path


def _report(message: str) -> None:
    tqdm.write(message, sys.stderr)


def _anneal(model: nn.Module, sharpness: float) -> None:
    for channel in main_channels(model) if sharpness else ():
        if isinstance(channel, UniformChannel):
            channel.sharpness = sharpness


@torch.no_grad()
def _validate(objective: Objective, held_out: list[Tensor], recipe: Recipe, log: SummaryWriter, step: int) -> None:
    """Log the losses on the held-out crops, at the lowest, a middle and the highest quality."""
    if not held_out:
        return
    device, results = objective.lambdas.device, []
    torch.manual_seed(recipe.seed)  # the same noise each time, so that changes are the model's
    for level in sorted({0, (objective.qualities - 1) // 2, objective.qualities - 1}):
        totals = torch.zeros(3)
        with configured(objective, simulate=True):
            for crops in torch.stack(held_out).to(device).split(recipe.batch_size):
                totals += (
                    len(crops)
                    * torch.stack(objective(crops, torch.full((len(crops),), level, device=device))[:3]).cpu()
                )
        loss, rate_bpp, psnr_db = (totals / len(held_out)).tolist()
        if not math.isfinite(loss):
            raise RCCError(f"the validation loss is not finite at step {step}; the last checkpoint is kept")
        for name, value in zip(Losses._fields, (loss, rate_bpp, psnr_db), strict=False):
            log.add_scalar(f"validation/{name}/quality{level + 1}", value, step)
        results.append(f"loss {loss:.4f}, {rate_bpp:.3f} bpp, {psnr_db:.2f} dB")
    _report(f"step {step}, held out: {' | '.join(results)}")
