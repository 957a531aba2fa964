"""Draw the manual's rate-distortion figures, and print its tables, from the curves in ``models/``.

    python -m benchmarks.figures [--compare PUBLISHED.json ...] [--measure KODAK [--runs RUNS]]

``--measure`` first measures the models for PSNR again, and each twin that has a run ``RUNS/twin-CHANNEL``. With
refining, that takes about two hours on one core.
"""

import argparse
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from benchmarks import trellis_picture
from benchmarks.common import FIGURES, run
from torch_rcc.coding.settings import METHODS
from torch_rcc.evaluation import curves, plots, report
from torch_rcc.evaluation.baselines import BASELINES
from torch_rcc.evaluation.bd_rates import bd_rate_percent
from torch_rcc.evaluation.curve_files import load_curve
from torch_rcc.evaluation.curves import Curve

MODELS = Path(__file__).parent.parent / "models"
FEW_QUALITIES = ["1", "3", "6", "8"]  # of the twins
REFINED_QUALITIES = ["1", "3", "4", "6", "8"]
BASE_QUALITIES = ["1", "2", "3", "4", "5", "6", "7", "8", "10", "12"]
# Refining base-v1 takes minutes a picture, so it is measured on a sample.
SAMPLE_IMAGES, SAMPLE_QUALITIES = slice(3, None, 8), ["2", "6"]
PSNR_BASELINES = ("jpeg", "webp", "avif", "avif-tuned")
COMPARED_QUALITIES = 8  # the range that both compact models have


def measure_refined_sample(kodak: str) -> None:
    with tempfile.TemporaryDirectory() as sample:
        for path in sorted(Path(kodak).glob("*.png"))[SAMPLE_IMAGES]:
            shutil.copy(path, sample)
        line = [
            "eval",
            sample,
            "-o",
            MODELS / "base-v1" / "kodak-sample",
            "--force",
            "--model",
            "base-v1",
            "--baselines",
        ]
        run(*line, "--quality", *SAMPLE_QUALITIES)
        run(*line, "--quality", *SAMPLE_QUALITIES, "--refine", "100")


def measure(kodak: str, runs: Path) -> None:
    def evaluate(name: str, *arguments: str) -> None:
        run("eval", kodak, "-o", MODELS / name / "kodak", "--force", *arguments)

    evaluate("base-v1", "--model", "base-v1", "--baselines", "--quality", *BASE_QUALITIES)
    measure_refined_sample(kodak)
    evaluate("compact-v1", "--model", "compact-v1", "--method", "trellis", "hybrid", "--baselines")
    evaluate("compact-v2", "--model", "compact-v2", "--baselines", *PSNR_BASELINES)
    evaluate("compact-v2", "--model", "compact-v2", "--baselines", "--refine", "100", "--quality", *REFINED_QUALITIES)
    for channel in ("rounding", "uniform", "gaussian"):
        if (weights := runs / f"twin-{channel}" / "model.safetensors").exists():
            methods = ["--method", *METHODS] if channel == "gaussian" else []
            evaluate(f"twin-{channel}", "--model", str(weights), "--baselines", "--quality", *FEW_QUALITIES, *methods)


def stored(model: str, stem: str, name: str) -> Curve:
    return replace(load_curve(MODELS / model / "kodak" / f"{stem}.json"), name=name)


def compared_part(curve: Curve) -> Curve:
    return replace(curve, results={key: values[:COMPARED_QUALITIES] for key, values in curve.results.items()})


def shipped_models(published: list[Curve]) -> None:
    whole = [stored(name, f"{name}-trellis", name) for name in ("base-v1", "compact-v2")]
    base, compact = map(compared_part, whole)
    refined = stored("compact-v2", "compact-v2-trellis-refine-100", "compact-v2, refine=100")
    first = stored("compact-v1", "compact-v1-trellis", "compact-v1")
    hybrid = stored("compact-v1", "compact-v1-hybrid", "compact-v1, hybrid")
    others = [stored("compact-v2", stem, BASELINES[stem].name) for stem in PSNR_BASELINES] + published
    ours = [base, replace(base.estimate(), name="base-v1, KL"), compact, refined, first, hybrid]
    print(*map(report.points_table, (*whole, refined)), report.bd_rate_table(ours, [compact, *others]), sep="\n\n")
    sample = MODELS / "base-v1" / "kodak-sample"
    plain_sample, refined_sample = (load_curve(sample / f"base-v1-trellis{end}.json") for end in ("", "-refine-100"))
    print(f"\nrefine=100 changes base-v1's sample by {bd_rate_percent(refined_sample, plain_sample):+.1f}%\n")
    (FIGURES / "rate-distortion.png").write_bytes(plots.plot([base, compact], others, "Kodak, from real files"))


def twins() -> None:
    rounding = stored("twin-rounding", "twin-rounding", "rounding, rANS")
    uniform = stored("twin-uniform", "twin-uniform-dither", "uniform, soft rounding")
    measured = [each for each in METHODS if (MODELS / "twin-gaussian/kodak" / f"twin-gaussian-{each}.json").exists()]
    gaussian = [stored("twin-gaussian", f"twin-gaussian-{method}", f"Gaussian, {method}") for method in measured]
    kl, rows = replace(gaussian[0].estimate(), name="Gaussian, KL"), []
    for curve in (rounding, uniform, kl, *gaussian):
        points = [f"{rate:.3f} / {psnr:.2f}" for rate, psnr in curve.points()]
        times = [curve.results.get(key) for key in (curves.ENCODING_TIME, curves.DECODING_TIME)]
        seconds = [f"{fmean(values):.2f}" if values else "" for values in times]
        rows.append([curve.name, f"{bd_rate_percent(curve, rounding):+.1f}%", *points, *seconds])
    qualities = [f"quality {quality}" for quality in FEW_QUALITIES]
    print(report.table(["bpp / PSNR", "BD-rate", *qualities, "encode s", "decode s"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compare", nargs="+", type=Path, default=[])
    parser.add_argument("--measure", metavar="KODAK")
    parser.add_argument("--runs", type=Path, default=Path("runs"))
    args = parser.parse_args()
    if args.measure:
        measure(args.measure, args.runs)
    shipped_models([load_curve(path) for path in args.compare])
    twins()
    (FIGURES / "trellis.png").write_bytes(trellis_picture.draw())


if __name__ == "__main__":
    main()
