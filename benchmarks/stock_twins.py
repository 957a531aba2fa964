"""CompressAI's own architectures, trained through the gated channel and for rounding.

    python -m benchmarks.stock_twins KODAK [--train PHOTOS] [--runs RUNS]

It runs ``eval`` on the runs of the ``stock-`` recipes, scores the rival under an ideal code too, and prints the tables.
``--train`` trains them before that, in under three core-hours.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import torch
from PIL import Image
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from benchmarks.common import run
from benchmarks.figures import MODELS
from torch_rcc.calibration.baselines import RoundingBaseline
from torch_rcc.evaluation import curves, report
from torch_rcc.evaluation.curve_files import load_curve
from torch_rcc.evaluation.curves import Curve
from torch_rcc.metrics.table import PSNR
from torch_rcc.pictures.finding import find_files

FOLDERS = ("stock-rounding", "stock-gated", "stock-variable")


def runs_of(folder: str, runs: Path) -> dict[Path, Path]:
    """Return the folder of each recipe's run."""
    return {recipe: runs / f"{folder}-{recipe.stem}" for recipe in sorted((MODELS / folder).glob("*.toml"))}


def ideal_bpp(checkpoint: Path, kodak: Path) -> float:
    """Return the rate if each picture's rounded latents were charged by their own histograms, with no header."""
    original = RoundingBaseline(rcc.convert(rcc.load_model(checkpoint), "gaussian", "trellis"))
    pictures = (to_tensor(Image.open(path).convert("RGB"))[None] for path in find_files(kodak))
    return fmean(8 * original.sizes(x)[1] / x[0, 0].numel() for x in pictures)


def train(folder: str, photos: Path, runs: Path) -> None:
    """Train a folder's recipes. The variable-rate model starts from the middle gated run."""
    start = ["--init", runs / "stock-gated-recipe" / "model.safetensors"] if folder == "stock-variable" else []
    for recipe, output in runs_of(folder, runs).items():
        run("train", photos, "--recipe", recipe, "-o", output, "--resume", *start)


def measure(folder: str, kodak: Path, runs: Path) -> list[Curve]:
    """Return the curve of a folder's runs, and for rounding that of an ideal code too."""
    checkpoints = [path / "model.safetensors" for path in runs_of(folder, runs).values()]
    results = runs / f"{folder}-kodak"
    run("eval", kodak, "-o", results, "--force", "--baselines", "--model", *checkpoints)
    (curve,) = (replace(load_curve(path), name=folder) for path in results.glob("*.json"))
    if not folder.endswith("rounding"):
        return [curve]
    figures = {curves.RATE: sorted(ideal_bpp(path, kodak) for path in checkpoints), PSNR: curve.results[PSNR]}
    return [curve, Curve("rounding, ideal code", "No file is written", figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--train", type=Path, metavar="PHOTOS")
    parser.add_argument("--runs", type=Path, default=Path("runs"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.train:
        for folder in FOLDERS:
            train(folder, args.train, args.runs)
    rivals, gated, variable = (measure(folder, args.kodak, args.runs) for folder in FOLDERS)
    tables = [f"{curve.name}\n{report.points_table(curve)}" for curve in rivals + gated + variable]
    print(*tables, report.bd_rate_table(gated + variable, rivals), sep="\n\n")


if __name__ == "__main__":
    main()
