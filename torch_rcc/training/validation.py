"""Measuring a run: a trial file at its start, the loss on held-out crops as it goes, and real files at its end."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torchvision.transforms.v2.functional import center_crop

from torch_rcc.adapter import ModelAdapter
from torch_rcc.channels import configured
from torch_rcc.checkpoints.loading import load_model
from torch_rcc.checkpoints.saving import save_model
from torch_rcc.codecs.image.codec import CommandCodec, ImageCodec
from torch_rcc.errors import NotFinite, RCCError, described
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.training.objective import Losses, Objective
from torch_rcc.training.recipe import Recipe

_SHOWN = 4
_LARGEST_CODED_SIDE = 512


@torch.no_grad()
def validate(
    objective: Objective, held_out: Tensor, recipe: Recipe, log: SummaryWriter, step: int, report: Callable[[str], None]
) -> float:
    """Log losses and pictures at the lowest, a middle and the highest quality. Return the mean loss, or NaN."""
    device, lines, losses = objective.lambdas.device, [], []
    torch.manual_seed(recipe.seed)  # the same noise each time, so that changes are the model's
    log.add_images("validation/original", held_out[:_SHOWN, :3], step)
    for quality_index in sorted({0, (objective.qualities - 1) // 2, objective.qualities - 1}):
        totals, quality_indexes = torch.zeros(3), torch.full((len(held_out),), quality_index, device=device)
        with configured(objective, simulate=True), objective.at(quality_indexes):
            for crops in held_out.to(device).split(recipe.batch_size):
                totals += len(crops) * torch.stack(objective(crops, quality_indexes[: len(crops)])[:3]).cpu()
            pictures = objective.run(held_out[:_SHOWN].to(device), quality_indexes[:_SHOWN])[1]["x_hat"]
        loss, rate_bpp, db = (totals / len(held_out)).tolist()
        if not math.isfinite(rate_bpp + db):
            raise NotFinite(f"the held-out pictures or rates are not finite at step {step} (try a lower learning rate)")
        for name, value in zip(Losses._fields, (loss, rate_bpp, db), strict=False):
            log.add_scalar(f"validation/{name}/quality{quality_index + 1}", value, step)
        log.add_images(
            f"validation/decoded/quality{quality_index + 1}", pictures[:, :3].float().clamp(0, 1).cpu(), step
        )
        lines.append(f"loss {loss:.4f}, {rate_bpp:.3f} bpp, {db:.2f} dB")
        losses.append(loss)
    report(f"step {step}, held out: {' | '.join(lines)}")
    return fmean(losses)


def saved_model(path: Path, recipe: Recipe, named: str | None) -> nn.Module:
    """Load a run's checkpoint. ``named`` is the user's class, if there is one."""
    return load_model(path, architecture=named, options=recipe.options if named else None)


def try_checkpoint(model: nn.Module, recipe: Recipe, named: str | None, log: Callable[[str], None]) -> bool:
    """Save, load and code with the model as its user will, so that a fault shows before the training and not after.

    Return False, with a note, for a model that rounds in its ``forward`` in a way from which no codec can be derived.
    """
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.safetensors"
            save_model(model, path, half=recipe.half_weights)
            saved = saved_model(path, recipe, named)
            if cause := ModelAdapter(saved).why_it_writes_no_file():
                log(f"note: this model will give estimates and write no files. {cause}")
                return False
            CommandCodec(saved).try_coding()
    except Exception as error:  # the user's code can raise anything
        raise RCCError(
            f"nothing was trained, since this model fails to be saved or to code: {described(error)}"
        ) from error
    return True


def real_bytes(model: nn.Module, photos: list[Tensor]) -> str:
    """Describe the files of the photos' middles, at the default quality, beside what training estimates."""
    codec, rows = ImageCodec(model), []
    for photo in photos:
        middle = center_crop(photo, [min(side, _LARGEST_CODED_SIDE) for side in photo.shape[1:]])
        image = Image.fromarray(middle.permute(1, 2, 0).squeeze(2).numpy())
        data, estimate = codec.encode(image), codec.estimate(image)
        real_db, estimated_db = (
            psnr_db(np.asarray(image.convert("RGB")), np.asarray(result.convert("RGB")))
            for result in (codec.decode(data), estimate.image)
        )
        rows.append((len(data), real_db, estimate.bits / 8, estimated_db))
    size, db, estimated_size, estimated_db = np.mean(rows, axis=0)
    return (
        f"real files: {size:,.0f} bytes at {db:.2f} dB; estimate: {estimated_size:,.0f} bytes at {estimated_db:.2f} dB"
    )
