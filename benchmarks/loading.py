"""The time to load a batch from 2,000-pixel PNGs that outgrow the cache, against a training step.

python -m benchmarks.loading PHOTOS RECIPE

The PNGs are links to a few mosaics of the photos, so each is decoded as a photo of its own.
"""

import itertools
import os
import sys
import tempfile
import time
from pathlib import Path

import torch
from PIL import Image

from benchmarks.common import best_seconds
from benchmarks.training_speed import step_of
from torch_rcc.pictures.finding import find_files
from torch_rcc.training.data import Batches
from torch_rcc.training.photos import CACHE_BYTES, Photos
from torch_rcc.training.recipe import Recipe

WIDTH, HEIGHT, TILE = 2000, 1500, 500
COUNT, MOSAICS = 800, 4
FILLING_STEPS, STEPS = 50, 200


def write_pngs(photos: list[Path], folder: Path) -> list[Path]:
    paths, tiles = [folder / f"{number}.png" for number in range(COUNT)], itertools.cycle(photos)
    for number, path in enumerate(paths):
        if number >= MOSAICS:
            os.link(paths[number % MOSAICS], path)
            continue
        mosaic = Image.new("RGB", (WIDTH, HEIGHT))
        for corner in itertools.product(range(0, WIDTH, TILE), range(0, HEIGHT, TILE)):
            mosaic.paste(Image.open(next(tiles)), corner)
        mosaic.save(path)
    return paths


def main(photos: str, recipe_path: str) -> None:
    torch.set_num_threads(1)
    recipe, times = Recipe.load(Path(recipe_path)), []
    with tempfile.TemporaryDirectory() as folder:
        paths = write_pngs(find_files(Path(photos)), Path(folder))
        batches = Batches(Photos(paths, recipe.crop_size, 3, print), recipe, 0)
        for number in range(FILLING_STEPS + STEPS):
            times.append(time.perf_counter())
            batches[number]
        loading = (time.perf_counter() - times[FILLING_STEPS]) / STEPS
        decoding, step = best_seconds(lambda: Image.open(paths[0]).load(), step_of(recipe), repeats=2)
    print(f"the folder is {COUNT * WIDTH * HEIGHT * 3 / CACHE_BYTES:.1f} x the cache")
    print(f"the first {FILLING_STEPS} batches, which fill it: {times[FILLING_STEPS] - times[0]:.0f} s")
    print(f"then a batch takes {1000 * loading:.0f} ms, {loading / step:.2f} x a training step")
    print(f"a photo for each crop would take {recipe.batch_size * recipe.texture_tries * decoding / step:.1f} x")


if __name__ == "__main__":
    main(*sys.argv[1:])
