"""Time batches of pictures: beside the model's own batch, on two threads beside one, and as a stream on a device.

python -m benchmarks.batches PHOTOS [--model compact-v2] [--device cuda]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torch_rcc as rcc
from benchmarks.common import best_seconds
from torch_rcc.evaluation.report import table

QUALITY = 4


def crops_of(photos: list[Image.Image], count: int, side: int) -> list[Image.Image]:
    return [photos[n % len(photos)].crop((4 * n, 128, 4 * n + side, 128 + side)) for n in range(count)]


def both_ways(codec: rcc.ImageCodec, images: list[Image.Image]) -> list[Callable[[], object]]:
    """Return the calls that encode and decode ``images``."""
    files = list(codec.encode_many(images, QUALITY))
    return [lambda: list(codec.encode_many(images, QUALITY)), lambda: list(codec.decode_many(files))]


def models_own(model: torch.nn.Module, images: list[Image.Image], device: str) -> list[Callable[[], object]]:
    x = torch.tensor(np.stack(images), device=device).permute(0, 3, 1, 2) / 255
    coded = model.compress(x, QUALITY)
    return [lambda: model.compress(x, QUALITY), lambda: model.decompress(**coded, quality=QUALITY)]


def on_threads(count: int, call: Callable[[], object]) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    call()
    torch.set_num_threads(before)


def ratios(firsts: list[Callable[[], object]], seconds: list[Callable[[], object]]) -> list[str]:
    times = (best_seconds(*pair, repeats=7) for pair in zip(firsts, seconds, strict=True))
    return [f"{first / second:.2f}" for first, second in times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--model", default="compact-v2")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    photos = [Image.open(path).convert("RGB") for path in sorted(options.photos.glob("*.png"))]
    codec = rcc.ImageCodec.pretrained(options.model, device=options.device)
    thumbnails, crops = crops_of(photos, 48, 64), crops_of(photos, 16, 256)
    own = models_own(codec.model, thumbnails, options.device)
    rows = [["48 of 64 x 64, over the model's own batch", *ratios(both_ways(codec, thumbnails), own)]]
    for name, calls in (
        ("files", both_ways(codec, crops)),
        ("strings", models_own(codec.model, crops, options.device)),
    ):
        one, two = ([partial(on_threads, count, call) for call in calls] for count in (1, 2))
        rows.append([f"16 of 256 x 256 as {name}, one thread over two", *ratios(one, two)])
    if options.device != "cpu":
        frames = [photo.resize((1920, 1080)) for photo in photos[:16]]
        seconds = best_seconds(*both_ways(codec, frames), repeats=3)
        rows.append(["milliseconds for 1080p, in a stream", *(f"{1000 * each / len(frames):.0f}" for each in seconds)])
    print(table(["", "encode", "decode"], rows))


if __name__ == "__main__":
    main()
