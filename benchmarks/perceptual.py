"""The visual models against ``compact-v2``, JPEG XL and AVIF, by SSIMULACRA2, Butteraugli and PSNR.

    python -m benchmarks.perceptual [--measure KODAK] [--crops KODAK]

It prints a table of BD-rates and draws a plot, from the curves in ``models/``. ``--measure`` first runs ``eval``,
which takes an hour on one core and needs libjxl's ``butteraugli_main``. ``--crops`` draws crops at equal size.
"""

import argparse
import re
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from torchvision.utils import save_image

import torch_rcc as rcc
from benchmarks.common import FIGURES, run
from benchmarks.figures import MODELS
from torch_rcc.evaluation import plots, report
from torch_rcc.evaluation.baselines import BASELINES, Baseline
from torch_rcc.evaluation.bd_rates import bd_rate_percent
from torch_rcc.evaluation.curve_files import load_curve
from torch_rcc.evaluation.curves import RATE, Curve
from torch_rcc.metrics.table import PSNR

SHOWN = "visual-v2", "base-v1"  # in the crops
RESULTS, EARLIER_RESULTS = (MODELS / name / "kodak" for name in ("visual-v2", "visual-v1"))
BUTTERAUGLI = "benchmarks.perceptual:butteraugli"
METRICS = {"SSIMULACRA2": "ssimulacra2", "Butteraugli": BUTTERAUGLI, "PSNR": PSNR}
QUALITIES = ("1", "2", "4", "6", "8", "10", "12")
# The best 8-bit AVIF setting of those tried on held-out photos. It takes four times as long as eval's own.
SLOW_AVIF = Baseline("AVIF, speed 1", "avif", (18, 42, 66, 90), BASELINES["avif-visual"].options | {"speed": 1})
RIVALS = {"jxl": BASELINES["jxl"], "avif-visual": SLOW_AVIF}
MIDDLE_BPP = 0.7  # our curve's point nearest to this divides low quality from high
CROP_SIDE = 128
CROPS = {  # a face, foliage, sky and text: the crop's left and top, and the bytes for the whole picture
    "kodim04": (150, 290, 16_000),
    "kodim13": (560, 70, 32_000),
    "kodim19": (330, 60, 16_000),
    "kodim03": (130, 170, 12_000),
}


def butteraugli(x_hat: Tensor, x: Tensor) -> float:
    """Return the 3-norm of the Butteraugli distance, by libjxl's tool."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("original.ppm", "decoded.ppm")]
        for picture, path in zip((x, x_hat), paths, strict=True):
            save_image(picture, path)
        output = subprocess.run(["butteraugli_main", *paths], capture_output=True, check=True, text=True).stdout
    return float(re.findall(r"3-norm: (\S+)", output)[0])


def measure(kodak: str) -> None:
    line = ["eval", kodak, "--force", "--metrics", "ssimulacra2", BUTTERAUGLI, "--quality", *QUALITIES]
    run(*line, "-o", RESULTS, "--model", "visual-v2", "--baselines")
    with mock.patch.dict(BASELINES, RIVALS):
        run(*line, "-o", EARLIER_RESULTS, "--model", "visual-v1", "compact-v2", "--baselines", *RIVALS)


def halves(curve: Curve) -> list[Curve]:
    """Return the curve's points of low quality, and those of high quality. The two share the middle point."""
    middle = int(np.abs(np.array(curve.results[RATE]) - MIDDLE_BPP).argmin())
    parts = slice(middle + 1), slice(middle, None)
    return [replace(curve, results={key: values[part] for key, values in curve.results.items()}) for part in parts]


def table(ours: Curve, rivals: list[Curve]) -> str:
    def cell(rival: Curve, metric: str) -> str:
        whole, low, high = (bd_rate_percent(part, rival, metric) for part in (ours, *halves(ours)))
        return f"{whole:+.1f}% ({low:+.0f}%, {high:+.0f}%)"

    rows = [[rival.name, *(cell(rival, metric) for metric in METRICS.values())] for rival in rivals]
    return report.table(["BD-rate (low, high quality) against", *METRICS], rows)


def of_equal_size(baseline: Baseline, image: Image.Image, size: int) -> bytes:
    """Return the baseline's smallest file that is no smaller than ``size``, by bisection on its quality."""
    low, high = (25.0, 0.5) if baseline.format == "jxl" else (0, 100)
    for _ in range(7):
        middle = type(low)((low + high) / 2)
        low, high = (middle, high) if len(baseline.encode(image, middle)) < size else (low, middle)
    return baseline.encode(image, high)


def draw_crops(kodak: Path) -> None:
    codecs = {name: rcc.ImageCodec.pretrained(name) for name in SHOWN}
    figure = Figure(figsize=(11.8, 2.55 * len(CROPS)), layout="constrained")
    for row, (name, (left, top, size)) in zip(figure.subplots(len(CROPS), 5), CROPS.items(), strict=True):
        image = Image.open(kodak / f"{name}.png").convert("RGB")
        files = [(title, codec, codec.encode(image, max_bytes=size)) for title, codec in codecs.items()]
        files += [(each.name, each, of_equal_size(each, image, size)) for each in RIVALS.values()]
        pictures = {name: image} | {f"{title}: {len(data):,} B": codec.decode(data) for title, codec, data in files}
        for axes, (title, picture) in zip(row, pictures.items(), strict=True):
            axes.imshow(picture.crop((left, top, left + CROP_SIDE, top + CROP_SIDE)), interpolation="nearest")
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
    (FIGURES / "crops.png").write_bytes(plots.png_bytes(figure))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", metavar="KODAK")
    parser.add_argument("--crops", type=Path, metavar="KODAK")
    args = parser.parse_args()
    if args.measure:
        measure(args.measure)
    if args.crops:
        draw_crops(args.crops)
    stems = "visual-v1-trellis", "compact-v2-trellis", "jxl", "avif-speed-1"
    paths = RESULTS / "visual-v2-trellis.json", *(EARLIER_RESULTS / f"{stem}.json" for stem in stems)
    ours, earlier, *rivals = (load_curve(path, list(METRICS.values())) for path in paths)
    tables = report.points_table(ours, METRICS.values()), table(ours, [earlier, *rivals]), table(earlier, rivals)
    print(*tables, sep="\n\n")
    (FIGURES / "perceptual.png").write_bytes(
        plots.plot([ours, earlier], rivals, "Kodak, from real files", "ssimulacra2")
    )


if __name__ == "__main__":
    main()
