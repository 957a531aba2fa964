"""Whether the gate's gain survives a context model, measured on a mean-scale hyperprior that is already trained.

    python -m benchmarks.context_twins MODULE:FUNCTION PHOTOS KODAK RUNS --lambda L [--stages STAGE ...]

The function returns the hyperprior. The stages keep their weights in ``RUNS``, and resume from there:

    context     adds ten passes (five channel groups, each a checkerboard), and trains them alone, on latents
    joint       trains the context and the networks together, straight through
    rounding    fine-tunes all of the joint model, straight through
    gated       fine-tunes it through the gated channel instead, on the same crops
    measure     writes and decodes real files of the test pictures, with each of those models
"""

import argparse
import json
import pkgutil
import time
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import torch
from compressai import latent_codecs as codecs
from compressai.layers import CheckerboardMaskedConv2d
from compressai.losses import RateDistortionLoss
from compressai.models import SimpleVAECompressionModel
from compressai.ops import quantize_ste
from torch import Tensor, nn
from torchvision.transforms.functional import pil_to_tensor, to_pil_image
from torchvision.transforms.v2 import RandomCrop

import torch_rcc as rcc
from torch_rcc.calibration.baselines import RoundingBaseline
from torch_rcc.channels.gated import gated_channels
from torch_rcc.pictures.finding import find_files
from torch_rcc.training.data import Batches
from torch_rcc.training.photos import Photos
from torch_rcc.training.recipe import Recipe

# Of the latent channels, in order of falling rate. The last group is dead. Its means are all that the synthesis
# knows of it, so they are left as they are.
GROUP_SHARES = (1, 2, 4, 11, 46)
FEATURES = 32
BITS_PER_SQUARED_ERROR = 12  # of a live latent: what moving it does to the picture's loss, measured on a training photo
# Steps, learning rate and seed. The twins share a seed, and so their crops.
STAGES = {"context": (4000, 2e-3, 1), "joint": (600, 3e-5, 3)}
STAGES |= {"rounding": (1000, 3e-5, 2), "gated": (1000, 3e-5, 2)}
RIVALS = {"context": "hyperprior", "joint": "hyperprior", "gated": "rounding"}
BATCH_SIZE, CROP_SIZE, LATENT_CROP_SIZE = 3, 256, 16


class Reorder(nn.Module):
    """Permutes the latent channels."""

    def __init__(self, order: Tensor) -> None:
        super().__init__()
        self.register_buffer("order", order)

    def forward(self, x: Tensor) -> Tensor:
        return x[:, self.order]


class Context(nn.Module):
    """Predicts a group linearly from known latents, and describes their magnitudes. A last plane of ones marks it."""

    def __init__(self, convolution: type, inputs: int, size: int, reach: int) -> None:
        super().__init__()
        self.linear = convolution(inputs, size, 2 * reach + 1, padding=reach, bias=False)
        self.magnitudes, self.out_channels = convolution(inputs, FEATURES, 3, padding=1), size + FEATURES + 1
        nn.init.zeros_(self.linear.weight)

    def forward(self, y: Tensor) -> Tensor:
        return torch.cat([self.linear(y), self.magnitudes(y.abs().log1p()), torch.ones_like(y[:, :1])], 1)


class ContextOfMeans(nn.Module):
    """Appends what each context would predict from the hyperprior's means, so that it can predict their errors."""

    def __init__(self, spatial: list[Context], earlier: list[Context], sizes: list[int]) -> None:
        super().__init__()
        self.spatial, self.earlier, self.sizes = nn.ModuleList(spatial), nn.ModuleList(earlier), sizes

    def forward(self, side: Tensor) -> Tensor:
        means = side.chunk(2, 1)[1]
        spatial = [each.linear(part) for each, part in zip(self.spatial, means.split(self.sizes, 1), strict=True)]
        earlier = [each.linear(means[:, : each.linear.in_channels]) for each in self.earlier]
        return torch.cat([side, *spatial, torch.zeros_like(spatial[0]), *earlier], 1)


class Correction(nn.Module):
    """Corrects one group's scales and means by its contexts. Before training it leaves the hyperprior's as they are."""

    def __init__(self, width: int, start: int, size: int, live: int) -> None:
        super().__init__()
        self.contexts, self.width, self.live = 2 if start else 1, width, live
        self.size, self.group = size, slice(start, start + size)
        self.layers = nn.Sequential(
            nn.Conv2d(self.contexts * FEATURES + live, 3 * FEATURES, 1), nn.GELU(), nn.Conv2d(3 * FEATURES, 2 * size, 1)
        )
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, x: Tensor) -> Tensor:
        scales, means, *of_means = x[:, -4 * self.width :].chunk(4, 1)
        shifts, features = 0, [(scales[:, : self.live] + 0.1).log()]
        for context, expected in zip(x[:, : -4 * self.width].chunk(self.contexts, 1), of_means, strict=False):
            predicted, magnitudes, is_known = context.split((self.size, FEATURES, 1), 1)
            shifts = shifts + is_known * (predicted - expected[:, self.group])
            features.append(magnitudes)
        log_factors, gains = self.layers(torch.cat(features, 1)).chunk(2, 1)
        scales, means = scales[:, self.group], means[:, self.group]
        if self.group.start < self.live:
            means = means + (1 + gains) * shifts
        return torch.cat([scales * log_factors.clamp(-4, 4).exp(), means], 1)


class WithContext(SimpleVAECompressionModel):
    """A hyperprior's networks under CompressAI's channel groups and checkerboards. ``order`` sorts the channels."""

    def __init__(self, hyperprior: nn.Module, order: Tensor) -> None:
        super().__init__()
        width, back = len(order), order.argsort()
        sizes = [width * share // sum(GROUP_SHARES) for share in GROUP_SHARES]
        starts = list(accumulate(sizes[:-1], initial=0))
        spatial = [Context(CheckerboardMaskedConv2d, size, size, 2 if size < FEATURES else 0) for size in sizes]
        earlier = [
            Context(nn.Conv2d, starts[n], sizes[n], 1 if sizes[n] < FEATURES else 0) for n in range(1, len(sizes))
        ]
        contexts = {f"y{number}": context for number, context in enumerate(earlier, 1)}
        groups = {
            f"y{number}": codecs.CheckerboardLatentCodec(
                latent_codec={"y": codecs.GaussianConditionalLatentCodec(quantizer="ste")},
                context_prediction=spatial[number],
                entropy_parameters=Correction(width, starts[number], size, live=starts[-1]),
            )
            for number, size in enumerate(sizes)
        }
        side = nn.Sequential(hyperprior.h_s, Reorder(torch.cat([order, order + width])))
        hyper = codecs.HyperLatentCodec(
            hyperprior.entropy_bottleneck,
            h_a=nn.Sequential(Reorder(back), hyperprior.h_a),
            h_s=nn.Sequential(side, ContextOfMeans(spatial, earlier, sizes)),
            quantizer="ste",
        )
        self.g_a = nn.Sequential(hyperprior.g_a, Reorder(order))
        self.g_s = nn.Sequential(Reorder(back), hyperprior.g_s)
        self.latent_codec = codecs.HyperpriorLatentCodec(
            {"y": codecs.ChannelGroupsLatentCodec(groups, contexts, groups=sizes), "hyper": hyper}
        )


def rounded_checkerboard(codec: Any, noise_share: float, y: Tensor, side: Tensor) -> dict[str, Any]:
    """Stand in for a checkerboard's ``forward``, with a better gradient than CompressAI's for a sparse latent.

    A latent that rounds to 0 decodes to its mean, so that mean gets the distortion's gradient. Under CompressAI's it
    gets none, and drifts. ``noise_share`` of the rate is that under uniform noise, and the rest that of the symbols.
    """
    y_hat, log_likelihoods, context = 0, 0, y.new_zeros(len(y), codec.context_prediction.out_channels, *y.shape[2:])
    likelihood = codec.y.gaussian_conditional._likelihood
    for half in ("anchor", "non_anchor"):
        if half == "non_anchor":
            context = codec.context_prediction(y_hat)
        scales, means = codec.entropy_parameters(torch.cat([context, side], 1)).chunk(2, 1)
        symbols, noisy = quantize_ste(y - means), y - means + torch.rand_like(y) - 0.5
        y_hat = y_hat + codec._keep_only(symbols + means + (symbols == 0) * (means - means.detach()), half)
        of_symbols, of_noisy = ((likelihood(each, scales) + 1e-9).log() for each in (symbols, noisy))
        log_likelihoods = log_likelihoods + codec._keep_only(torch.lerp(of_symbols, of_noisy, noise_share), half)
    return {"y_hat": y_hat, "likelihoods": {"y": log_likelihoods.exp()}}


def crops_of(folder: Path, planes: int, seed: int) -> Batches:
    recipe = Recipe(crop_size=CROP_SIZE, batch_size=BATCH_SIZE, seed=seed)
    return Batches(Photos(find_files(folder), CROP_SIZE, planes, print), recipe, 0)


@torch.no_grad()
def by_falling_rate(hyperprior: nn.Module, crops: Batches) -> Tensor:
    x = torch.cat([crops[step] for step in range(8)]) / 255
    return hyperprior.eval()(x)["likelihoods"]["y"].log().sum((0, 2, 3)).argsort()


def model_of(stage: str, hyperprior: nn.Module, crops: Batches, runs: Path) -> nn.Module:
    """Return the model as that stage starts."""
    torch.manual_seed(0)
    model = WithContext(hyperprior, by_falling_rate(hyperprior, crops))
    if stage == "context":
        model.requires_grad_(False).latent_codec.y.requires_grad_(True)
        return model
    model.load_state_dict(torch.load(runs / ("context.pt" if stage == "joint" else "joint.pt"))["model"])
    return rcc.convert(model, "gated") if stage == "gated" else model


@torch.no_grad()
def latents_of(model: Any, photos: Photos) -> list[Tensor]:
    """Return each photo's latents, followed by the hyperprior's scales and means."""
    hyper, found = model.eval().latent_codec.hyper, []
    for x in map(photos.at, range(len(photos.paths))):
        y = model.g_a(x[None, :, : min(512, x.shape[1] // 64 * 64), : min(512, x.shape[2] // 64 * 64)] / 255)
        found.append(torch.cat([y, hyper.h_s[0](hyper.entropy_bottleneck(hyper.h_a(y))[0])], 1)[0])
    return found


def context_loss(model: Any, latents: list[Tensor], step: int) -> Tensor:
    """Return the bits a pixel of some cropped latents, with their errors charged as bits too."""
    torch.manual_seed(step)
    crops = torch.stack([RandomCrop(LATENT_CROP_SIZE)(latents[each]) for each in torch.randint(len(latents), (4,))])
    y, side = crops.tensor_split([crops.shape[1] // 3], 1)
    output = model.latent_codec.y(y, model.latent_codec.hyper.h_s[1](side))
    errors = (output["y_hat"] - y)[:, : -model.latent_codec.y.groups[-1]]
    bits = BITS_PER_SQUARED_ERROR * errors.square().sum() - output["likelihoods"]["y"].log2().sum()
    return bits / (len(crops) * CROP_SIZE**2)


def picture_loss(model: nn.Module, crops: Batches, lambda_: float, step: int) -> Tensor:
    x = crops[step] / 255
    return RateDistortionLoss(lambda_)(model(x), x)["loss"]


def train(stage: str, model: nn.Module, loss_at: Callable[[int], Tensor], path: Path) -> None:
    """Train in the plain loop that a user has: Adam, with one learning rate for every parameter."""
    steps, rate, _ = STAGES[stage]
    for codec in model.modules():
        if type(codec) is codecs.CheckerboardLatentCodec:
            codec.forward = partial(rounded_checkerboard, codec, 0.0 if stage == "context" else 1.0)
    learned = [value for name, value in model.train().named_parameters() if "quantiles" not in name]
    optimiser, first, seconds, losses = torch.optim.Adam(learned, rate), 0, 0.0, []
    if path.exists():
        state = torch.load(path)
        model.load_state_dict(state["model"])
        optimiser.load_state_dict(state["optimiser"])
        first, seconds = state["step"], state["seconds"]
    start = time.process_time() - seconds
    for step in range(first + 1, steps + 1):
        optimiser.param_groups[0]["lr"] = rate * min(step / 50, 1, 2 - 2 * (step - 1) / steps)
        optimiser.zero_grad()
        loss = loss_at(step)
        loss.backward()
        nn.utils.clip_grad_norm_(learned, 1.0)
        optimiser.step()
        losses.append(loss.item())
        if step % 100 == 0 or step == steps:
            seconds = time.process_time() - start
            state = {"model": model.state_dict(), "optimiser": optimiser.state_dict(), "step": step, "seconds": seconds}
            torch.save(state, path)
            print(f"{stage}: step {step}, loss {np.mean(losses[-100:]):.4f}, {seconds / 60:.1f} minutes", flush=True)


@torch.no_grad()
def measure(model: nn.Module, pictures: list[Tensor]) -> dict[str, float]:
    """Return the means over ``pictures``. A file is the container's bytes, and the model's strings."""
    is_gated = bool(gated_channels(model))
    if not is_gated:
        model.update(force=True)
    codec, rows = rcc.ImageCodec(model.eval()), []
    baseline = None if is_gated else RoundingBaseline(rcc.convert(model, "gaussian", "trellis"))
    for x in pictures:
        image = to_pil_image(x)
        start = time.process_time()
        data = codec.encode(image)
        middle = time.process_time()
        decoded = codec.decode(data)
        row = {"encode_s": middle - start, "decode_s": time.process_time() - middle}
        row["mse"] = float((pil_to_tensor(decoded).float() - x).square().mean())
        row["psnr_db"] = 10 * np.log10(255**2 / row["mse"])
        row["file_bpp"] = 8 * len(data) / x[0].numel()
        if baseline is None:
            row["training_bpp"] = codec.estimate(image).bits / x[0].numel()
        else:
            row["ideal_bpp"] = 8 * baseline.sizes(x[None] / 255)[1] / x[0].numel()
        rows.append(row)
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def compare(name: str, ours: dict[str, float], rival: dict[str, float], lambda_: float) -> None:
    """Print changes of size. One rate gives no BD-rate, so the change of MSE is charged at ``lambda_``."""
    for size, rivals_size in (("file_bpp",) * 2, ("ideal_bpp" if "ideal_bpp" in ours else "file_bpp", "ideal_bpp")):
        change = (ours[size] + lambda_ * (ours["mse"] - rival["mse"])) / rival[rivals_size] - 1
        print(f"{name}, {size} against {rivals_size}: {100 * change:+.1f}%")


def measure_all(args: argparse.Namespace, planes: int) -> None:
    photos = Photos(find_files(args.kodak), 1, planes, print)
    pictures = [photos.at(number) for number in range(len(photos.paths))]
    crops, results = crops_of(args.photos, planes, 0), {}
    for stage in ("hyperprior", *STAGES):
        path = args.runs / f"{stage}.json"
        if stage in STAGES and not (args.runs / f"{stage}.pt").exists():
            continue
        if not path.exists():
            model = args.model()
            if stage in STAGES:
                model = model_of(stage, model, crops, args.runs)
                model.load_state_dict(torch.load(args.runs / f"{stage}.pt")["model"])
            path.write_text(json.dumps(measure(model, pictures)))
        results[stage] = json.loads(path.read_text())
        print(stage, {name: round(value, 4) for name, value in results[stage].items()}, flush=True)
        if RIVALS.get(stage) in results:
            compare(f"{stage} against {RIVALS[stage]}", results[stage], results[RIVALS[stage]], args.lambda_)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=pkgutil.resolve_name)
    for name in ("photos", "kodak", "runs"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--lambda", dest="lambda_", type=float, required=True)
    parser.add_argument("--stages", nargs="+", choices=[*STAGES, "measure"], default=[*STAGES, "measure"])
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.runs.mkdir(exist_ok=True)
    planes = next(args.model().g_a.parameters()).shape[1]
    for stage in args.stages:
        if stage == "measure":
            measure_all(args, planes)
            continue
        crops = crops_of(args.photos, planes, STAGES[stage][2])
        model = model_of(stage, args.model(), crops, args.runs)
        loss_at = partial(picture_loss, model, crops, args.lambda_)
        if stage == "context":
            photos = Photos(find_files(args.photos), CROP_SIZE, planes, print)
            loss_at = partial(context_loss, model, latents_of(model, photos))
        train(stage, model, loss_at, args.runs / f"{stage}.pt")


if __name__ == "__main__":
    main()
