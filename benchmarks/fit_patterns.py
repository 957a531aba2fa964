"""Fine-tune a ``compact2`` model for patterns that change from pixel to pixel, and keep its photos as they are.

    python -m benchmarks.fit_patterns PHOTOS START.safetensors RESULT.safetensors [--metric ssimulacra2]

This was the last stage of ``base-v1`` and of ``visual-v2``. It takes about 20 minutes on one core. Plain fine-tuning
with batches this small costs photos 1% or more, so three things protect them:

1. Each matrix changes only for those directions of its input that patterns excite far more than photos do.
2. On photos, the loss is the distance from the starting model. Unlike their own loss, that has no noise at the start.
3. The result is averaged with the starting weights, as far as the held-out photos need.
"""

import argparse
import math
import random
from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torchvision.transforms import v2

import torch_rcc as rcc
from torch_rcc.training.graphics import PAINTERS, fine_pattern, with_graphics
from torch_rcc.training.objective import Objective
from torch_rcc.training.photos import Photos
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.splits import split_photos
from torch_rcc.zoo.compact2.model import Compact2Model
from torch_rcc.zoo.compact2.quality import pixel_noise
from torch_rcc.zoo.shared.layers import Conv, to_patches

LAMBDAS = Recipe.load(Path(__file__).parent.parent / "models" / "compact-v2").lambdas
BLANK_LAMBDAS = {"mse": 0.01, "ssimulacra2": 0.04}
STEPS, WARMUP_STEPS, LEARNING_RATE = 700, 10, 0.003
PATTERN_BATCHES = ((8, 64), (8, 64), (4, 96))  # the count and the side of the crops, in turn
PHOTO_BATCH, PHOTO_SIDE, GRAPHICS_SHARE = 2, 96, 0.12
PHOTO_WEIGHT = 15
DIRECTIONS = 64  # in which a matrix may change
HALF_SPEED_RATIO = 300  # of a direction's energy in patterns to that in photos; below it, the direction learns slowly
MOST_PERCENT_LOST = 0.4
OTHER_GRAPHICS = [painter for painter in PAINTERS if painter is not fine_pattern]


class Batch(NamedTuple):
    """Crops in [0, 1], and the quality of each."""

    x: Tensor
    qualities: Tensor


class Crops:
    """Draws batches of photos and of patterns. Half of the patterns come from a stock of those that were hard."""

    def __init__(self, photos: Photos) -> None:
        self._photos = photos
        self.hard: dict[int, list[Tensor]] = {side: [] for _, side in PATTERN_BATCHES}

    def _crop(self, side: int) -> Tensor:
        return v2.RandomCrop(side)(self._photos.at(random.randrange(len(self._photos.paths))))

    def photos(self, count: int) -> Batch:
        crops = [self._crop(PHOTO_SIDE) for _ in range(count)]
        for number, crop in enumerate(crops):
            if random.random() < GRAPHICS_SHARE:
                crops[number] = with_graphics(crop, random.choice(OTHER_GRAPHICS))
        return Batch(torch.stack(crops) / 255, 1 + 11 * torch.rand(count))

    def new_patterns(self, count: int, side: int) -> Tensor:
        return torch.stack([with_graphics(self._crop(side), fine_pattern) for _ in range(count)]) / 255

    def patterns(self, count: int, side: int) -> Batch:
        """Return hard patterns and then as many new ones, mostly at high qualities."""
        flips = v2.Compose([v2.RandomChannelPermutation(), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
        hard = torch.stack([flips(x) for x in random.choices(self.hard[side], k=count // 2)])
        x = torch.cat([hard, self.new_patterns(count // 2, side)])
        return Batch(x, (1 + 12 * torch.rand(count) ** 0.6).clamp_max(12))


def error_bits(x_hat: Tensor, x: Tensor, qualities: Tensor) -> Tensor:
    """Return each crop's squared error in bits a pixel, at the price that training gives it."""
    return ((x_hat - x) / pixel_noise(qualities - 1)).square().sum(1).mean((1, 2)) / (2 * math.log(2))


def rate_and_error(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    """Return both in bits a pixel. Overshooting black or white is no error."""
    x, qualities = batch
    output = model(x, qualities)
    bits = sum(-part.log2().sum(1) for part in output["likelihoods"].values())
    overshoots = ((x == 0) & (output["x_hat"] < 0)) | ((x == 1) & (output["x_hat"] > 1))
    return bits / x[0, 0].numel(), error_bits(torch.where(overshoots, x, output["x_hat"]), x, qualities)


@torch.no_grad()
def stock_hard_patterns(model: nn.Module, crops: Crops) -> None:
    """Keep the worst fifth of some patterns."""
    for side, stock in crops.hard.items():
        x = crops.new_patterns(600 * 64**2 // side**2, side)
        errors = [rate_and_error(model, Batch(part, torch.full((len(part),), 12.0)))[1] for part in x.split(8)]
        stock.extend(x[torch.cat(errors).argsort(descending=True)[: len(x) // 5]])


@torch.no_grad()
def input_moments(model: Compact2Model, batches: Iterable[Batch]) -> dict[str, Tensor]:
    """Return the second moments of the inputs of each layer that has a matrix, by the layer's name."""
    model, moments, batches = deepcopy(model), {}, list(batches)
    for name, layer in model.named_modules():
        is_learning = not any(part in name for part in ("hyper_prior", "flat_embedding", "interpolations"))
        if (isinstance(layer, Conv) and is_learning) or name in ("g_a", "g_s"):

            def add(layer: nn.Module, inputs: tuple[Tensor, ...], name: str = name) -> None:
                rows = (to_patches(inputs[0], 16) if name == "g_a" else inputs[0]).flatten(0, -2).double()
                moments[name] = moments.get(name, 0) + rows.T @ rows / len(rows) / len(batches)

            layer.register_forward_pre_hook(add)
    for batch in batches:
        model(*batch)
    return moments


class NarrowChange(nn.Module):
    """A change of a matrix, which acts only on the directions that patterns excite most in proportion to photos."""

    def __init__(self, matrix: Tensor, photos: Tensor, patterns: Tensor, count: int, is_transposed: bool) -> None:
        super().__init__()
        self._is_transposed, size = is_transposed, len(photos)
        ridge = (1e-8 if size == 768 else 1e-6) * photos.diag().mean() * torch.eye(size)
        whitening = torch.linalg.inv(torch.linalg.cholesky(photos + ridge))
        ratios, vectors = torch.linalg.eigh(whitening @ patterns @ whitening.T)
        ratios = ratios[-count:].clamp_min(1e-9)
        directions = (whitening.T @ vectors)[:, -count:] / ratios.sqrt()  # each has an energy of 1 in patterns
        rows = (matrix.T if is_transposed else matrix).detach().reshape(-1, size).double()
        usual_output = (rows @ patterns @ directions).square().mean().sqrt()
        self._directions = (directions * usual_output * (ratios / (ratios + HALF_SPEED_RATIO)).sqrt()).float().T
        self.outputs = nn.Parameter(torch.zeros(len(rows), len(ratios)))

    def forward(self, matrix: Tensor) -> Tensor:
        change = self.outputs @ self._directions
        return matrix + (change.T if self._is_transposed else change.view_as(matrix))


def with_narrow_changes(start: Compact2Model, crops: Crops) -> Compact2Model:
    """Return a copy in which only a ``NarrowChange`` of each matrix learns."""
    of_photos = input_moments(start, (crops.photos(16) for _ in range(24)))
    of_patterns = input_moments(start, (crops.patterns(16, 64) for _ in range(20)))
    model = deepcopy(start)
    for name in of_photos:
        layer = model.get_submodule(name)
        leaf = "matrix" if isinstance(layer, Conv) else "linear_path"
        count = DIRECTIONS * (4 if leaf == "linear_path" else 2 if "stem" in name else 1)
        change = NarrowChange(getattr(layer, leaf), of_photos[name], of_patterns[name], count, name == "g_s")
        parametrize.register_parametrization(layer, leaf, change)
    return model


def picture_and_passes(model: Compact2Model, batch: Batch, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the decoded crops under the noise of ``seed``, and all the values and scales that were sent."""
    with torch.random.fork_rng(), mock.patch.object(model.channel, "likelihoods", side_effect=lambda y, *_: y) as spy:
        torch.manual_seed(seed)
        x_hat = model(*batch)["x_hat"]
    values, _, scales = zip(*([part.flatten(1) for part in call.args] for call in spy.call_args_list), strict=True)
    spy.reset_mock()  # it would keep the graph alive
    return x_hat, torch.cat(values, 1), torch.cat(scales, 1)


def distance(model: Compact2Model, start: Compact2Model, batch: Batch) -> Tensor:
    """Return about how many bits a pixel the model loses on these photos by differing from ``start``."""
    seed = random.getrandbits(32)
    x_hat, values, scales = picture_and_passes(model, batch, seed)
    old_x_hat, old_values, old_scales = picture_and_passes(start, batch, seed)
    nats = (values - old_values).square() / (1 + old_scales.square()) / 2
    nats = nats + (scales.square().log1p() - old_scales.square().log1p()).square() / 4
    bpp = nats.sum(1) / math.log(2) / PHOTO_SIDE**2 + error_bits(x_hat, old_x_hat, batch.qualities)
    relative = bpp * (pixel_noise(batch.qualities - 1).flatten() / pixel_noise(torch.tensor(5.5)).item()) ** 0.9
    return (0.05 * (relative / 0.05).log1p()).mean()  # so that no single crop rules a step


def fine_tune(start: Compact2Model, crops: Crops, steps: int) -> Compact2Model:
    stock_hard_patterns(start, crops)
    model = with_narrow_changes(start, crops)
    learning = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimiser = torch.optim.Adam(learning, betas=(0.9, 0.98), fused=True)
    for step in range(steps):
        count, side = PATTERN_BATCHES[step % len(PATTERN_BATCHES)]
        batch = crops.patterns(count, side)
        with parametrize.cached():
            rate, error = rate_and_error(model, batch)
            photo_loss = distance(model, start, crops.photos(PHOTO_BATCH))
        pattern_loss = (rate + error + 0.1).log().mean()
        optimiser.zero_grad()
        (pattern_loss + PHOTO_WEIGHT * photo_loss).backward()
        nn.utils.clip_grad_norm_(learning, 1.0, error_if_nonfinite=True)
        factor = min((step + 1) / WARMUP_STEPS, 1, (steps - step) / (0.7 * steps))
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * factor
        optimiser.step()
        for new in range(count // 2, count):
            if error[new] > 0.6 * rate[new] + 0.3:
                crops.hard[side][random.randrange(len(crops.hard[side]))] = batch.x[new]
        print(f"step {step}: patterns {pattern_loss.item():.3f}, photos {photo_loss.item():.4f}", flush=True)
    for layer in [layer for layer in model.modules() if parametrize.is_parametrized(layer)]:
        parametrize.remove_parametrizations(layer, next(iter(layer.parametrizations)))
    return model


@torch.no_grad()
def held_out_losses(model: nn.Module, crops: Tensor, metric: str) -> Tensor:
    """Return the loss, and the part of it that is the rate, at qualities 1, 4, 8 and 12."""
    recipe = Recipe("compact2", metric=metric, lambdas=LAMBDAS, blank_lambda=BLANK_LAMBDAS[metric])
    objective, rows = Objective(model, recipe), []
    torch.manual_seed(0)
    for index in (0, 3, 7, 11):
        losses = [objective(part, torch.full((1,), float(index))) for part in crops.split(1)]
        weight = (objective.lambdas[index] / objective.lambdas.log().mean().exp()) ** -0.45
        rows.append([sum(each.loss for each in losses), weight * sum(each.rate_bpp for each in losses)])
    return torch.tensor(rows)


def averaged(start: Compact2Model, tuned: Compact2Model, held_out: Tensor, metric: str) -> Compact2Model:
    """Return the mean of the two models with the largest share of ``tuned`` that the held-out photos allow."""
    model = Compact2Model(**start.options | {"corrects_patterns": True})
    loss, rate = held_out_losses(start, held_out, metric).T
    old, new, share = start.state_dict(), tuned.state_dict(), 1.0
    while True:
        model.load_state_dict({name: old[name].lerp(new[name], share) for name in old})
        for parameter in model.parameters():
            parameter.data = parameter.data.half().float()  # as they will be stored
        percent = 100 * (held_out_losses(model, held_out, metric)[:, 0] - loss) / rate
        print(f"with a share of {share:.2f}, held-out photos lose {percent.numpy().round(2)} %", flush=True)
        if percent.max() <= MOST_PERCENT_LOST:
            return model
        share *= min(0.95, math.sqrt(MOST_PERCENT_LOST / percent.max()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("photos", "start", "result"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--metric", choices=BLANK_LAMBDAS, default="mse")
    parser.add_argument("--steps", type=int, default=STEPS)
    args = parser.parse_args()
    torch.manual_seed(0)
    random.seed(0)
    training, held_out = split_photos(args.photos, Recipe(), print)
    photos = Photos(training, 256, 3, print)
    start = rcc.load_model(args.start).train().requires_grad_(False)
    tuned = fine_tune(start, Crops(photos), args.steps)
    model = averaged(
        start, tuned, torch.stack([v2.CenterCrop(256)(photos.read(path)) for path in held_out]), args.metric
    )
    model.rcc_metric = args.metric
    rcc.save_model(model.eval(), args.result, half=True)


if __name__ == "__main__":
    main()
