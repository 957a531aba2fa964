"""CompressAI's own architectures, trained through the gated channel and for rounding.

    python -m benchmarks.stock_twins [--measure KODAK [--train PHOTOS] [--runs RUNS] [--only FOLDER ...]]

It prints the manual's tables and draws its plot, from the curves in ``models/``. ``--measure`` first runs ``eval`` on
the runs, and scores the rival under an ideal code too. ``--train`` trains them before that, in under three core-hours.
"""

import argparse
from pathlib import Path
from statistics import fmean

import torch
from PIL import Image
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from benchmarks.common import FIGURES, run
from benchmarks.figures import MODELS, stored
from torch_rcc.calibration.baselines import RoundingBaseline
from torch_rcc.evaluation import curves, plots, report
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


def measure(folder: str, kodak: Path, runs: Path) -> None:
    checkpoints, results = (
        [path / "model.safetensors" for path in runs_of(folder, runs).values()],
        MODELS / folder / "kodak",
    )
    run("eval", kodak, "-o", results, "--force", "--baselines", "--model", *checkpoints)
    if folder.endswith("rounding"):
        (curve,) = (stored(folder, path.stem, "") for path in results.glob("*rounding.json"))
        figures = {
            curves.RATE: sorted(ideal_bpp(path, kodak) for path in checkpoints),
            PSNR: curve.results[PSNR],
        }
        (results / "ideal.json").write_bytes(Curve("rounding, ideal code", "No file is written", figures).to_json())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", type=Path, metavar="KODAK")
    parser.add_argument("--train", type=Path, metavar="PHOTOS")
    parser.add_argument("--runs", type=Path, default=Path("runs"))
    parser.add_argument("--only", nargs="+", choices=FOLDERS, default=FOLDERS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for folder in args.only:
        for recipe, output in runs_of(folder, args.runs).items() if args.train else ():
            start = ["--init", args.runs / "stock-gated-recipe" / "model.safetensors"] * (folder == "stock-variable")
            run("train", args.train, "--recipe", recipe, "-o", output, "--resume", *start)
        if args.measure:
            measure(folder, args.measure, args.runs)
    rivals = [
        stored("stock-rounding", "mbt2018-mean-rounding", "rounding, CompressAI's coder"),
        stored("stock-rounding", "ideal", "rounding, ideal code"),
    ]
    ours = [
        stored("stock-gated", "mbt2018-mean-gated-trellis", "gated"),
        stored("stock-variable", "stock-variable-recipe-trellis", "gated, one variable-rate model"),
    ]
    tables = [f"{curve.name}\n{report.points_table(curve)}" for curve in (*rivals, *ours)]
    print(*tables, report.bd_rate_table(ours, rivals), sep="\n\n")
    (FIGURES / "stock-twins.png").write_bytes(plots.plot(ours, rivals, "mbt2018-mean, trained each way; Kodak"))


if __name__ == "__main__":
    main()
