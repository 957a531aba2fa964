"""Each recipe's training step against the same step in float32 with Adam, on one core.

    python -m benchmarks.training_speed models/*/recipe.toml

``ONEDNN_MAX_CPU_ISA=AVX2`` imitates a CPU without bfloat16.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.common import best_seconds
from torch_rcc.evaluation.report import table
from torch_rcc.support.half_precision import choose_precision
from torch_rcc.training.objective import Objective
from torch_rcc.training.optimisers import Optimisers
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.start import starting_model


def step_of(recipe: Recipe) -> Callable[[], object]:
    model, device = starting_model(recipe)[0], torch.device("cpu")
    precision = choose_precision(recipe.precision, device, print)
    objective, optimisers = Objective(model, recipe, precision), Optimisers(model, recipe, device, precision)
    crops = torch.randint(256, (recipe.batch_size, 3, recipe.crop_size, recipe.crop_size), dtype=torch.uint8)
    return lambda: optimisers.update(objective(crops, objective.quality_indexes_at(len(crops), 0)).loss, 0)


def main(paths: list[str]) -> None:
    torch.set_num_threads(1)
    rows = []
    for path in map(Path, paths):
        recipe = Recipe.load(path)
        plain = replace(recipe, precision="float32", matrix_learning_rate=0.0)
        own, adam = best_seconds(step_of(recipe), step_of(plain), repeats=5)
        rows.append([path.parent.name, f"{own:.2f}", f"{own / adam:.2f}"])
    print(table(["recipe", "seconds a step", "x float32 Adam"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
