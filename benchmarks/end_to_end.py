"""The command line in separate processes: other machines, peak memory, and a 24-megapixel photo.

    python -m benchmarks.end_to_end PHOTOS [METHOD ...]

Needs Linux or macOS, for a child process's peak memory.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

import torch_rcc as rcc
from benchmarks.common import OTHER_MACHINE
from torch_rcc.coding.settings import METHODS
from torch_rcc.evaluation.report import table
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.finding import find_files
from torch_rcc.pictures.reading import read_picture

LARGE = (6000, 4000)


def command(*arguments: object, machine: dict[str, str] | None = None) -> float:
    """Run the command line, and return its peak memory in GB."""
    line = [sys.executable, "-m", "torch_rcc", *map(str, arguments)]
    child = subprocess.Popen(line, env=os.environ | (machine or {}), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(line)}")
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def pixels_in(folder: Path) -> list[np.ndarray]:
    return [read_picture(path).pixels for path in find_files(folder)]


def across_machines(photos: Path, methods: list[str], work: Path) -> None:
    codec, originals, rows = rcc.ImageCodec.pretrained(), pixels_in(photos), []
    training_db = np.mean([psnr_db(x, np.asarray(codec.estimate(Image.fromarray(x)).image)) for x in originals])
    for method in methods:
        differences, memory, decibels = [], [], []
        for writer in (None, OTHER_MACHINE):
            memory.append(
                command("compress", photos, "-o", work / "rcc", "--method", method, "--force", machine=writer)
            )
            decoded = []
            for reader in (None, OTHER_MACHINE):
                memory.append(command("decompress", work / "rcc", "-o", work / "png", "--force", machine=reader))
                decoded.append(pixels_in(work / "png"))
            differences.append(max(np.abs(a.astype(int) - b).max() for a, b in zip(*decoded, strict=True)))
            decibels.append(np.mean([psnr_db(*pair) for pair in zip(originals, decoded[0], strict=True)]))
        rows.append([method, *differences, f"{decibels[0] - training_db:+.3f}", f"{max(memory):.2f}"])
    print(table(["method", "levels, written here", "levels, written there", "PSNR less training's", "peak GB"], rows))


def large_photo(photos: Path, work: Path) -> None:
    """A mosaic of the photos stands in for a large one, so that both have the same detail per pixel."""
    images, mosaic = [Image.fromarray(x) for x in pixels_in(photos)], Image.new("RGB", LARGE)
    images = [image for image in images if image.size == images[0].size]
    corners = [(x, y) for y in range(0, LARGE[1], images[0].height) for x in range(0, LARGE[0], images[0].width)]
    for number, corner in enumerate(corners):
        mosaic.paste(images[number % len(images)], corner)
    mosaic.save(work / "large.png", compress_level=1)
    encoding = command("compress", work / "large.png", "-o", work / "large.rcc")
    decoding = command("decompress", work / "large.rcc", "-o", work / "decoded.png")
    codec = rcc.ImageCodec.pretrained()

    def seconds_per_pixel(batch: list[Image.Image]) -> np.ndarray:
        start = time.perf_counter()
        files = [codec.encode(image) for image in batch]
        middle = time.perf_counter()
        pixels = sum(np.prod(codec.decode(data).size) for data in files)
        return np.array([middle - start, time.perf_counter() - middle]) / pixels

    seconds_per_pixel(images[:1])
    ratios = seconds_per_pixel([mosaic]) / seconds_per_pixel(images)
    print(f"24 megapixels: {encoding:.2f} GB to encode and {decoding:.2f} GB to decode; per pixel,")
    print(f"{ratios[0]:.2f} x and {ratios[1]:.2f} x the time of the small photos")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        across_machines(Path(sys.argv[1]), sys.argv[2:] or list(METHODS), Path(folder))
        large_photo(Path(sys.argv[1]), Path(folder))
