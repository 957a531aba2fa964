"""Remarks on a recipe that is valid, and probably not what its author meant."""

from collections.abc import Iterator

from torch_rcc.coding.table import TABLE
from torch_rcc.metrics.table import LOSSES
from torch_rcc.training.recipe import Recipe

_LAMBDA_MARGIN = 5  # a lambda is far outside its range from this factor on


def advice_on_recipe(recipe: Recipe, has_distortion: bool, has_init: bool) -> Iterator[str]:
    """Yield lines for the user. ``has_distortion`` and ``has_init`` say whether those flags are given."""
    low, high = LOSSES[recipe.metric].lambdas
    outside = [f"{each:g}" for each in recipe.lambdas if not low / _LAMBDA_MARGIN <= each <= high * _LAMBDA_MARGIN]
    if outside and not has_distortion:
        ranges = "; ".join(f"{name} {loss.lambdas[0]:g} to {loss.lambdas[1]:g}" for name, loss in LOSSES.items())
        yield (
            f"warning: a lambda of {', '.join(dict.fromkeys(outside))} is far outside the range for {recipe.metric}, "
            f"so the model may learn a useless rate. Set lambdas within it. The ranges are: {ranges}"
        )
    usual = Recipe(channel=recipe.channel)
    for key, cause in _idle_keys(recipe, has_distortion, has_init).items():
        if getattr(recipe, key) != getattr(usual, key):
            yield f"note: {key} has no effect, since {cause}"


def _idle_keys(recipe: Recipe, has_distortion: bool, has_init: bool) -> dict[str, str]:
    """Return the keys that this run does not read, each with the cause."""
    idle = {}
    if not recipe.matrix_learning_rate:
        idle["weight_decay"] = idle["matrix_momentum"] = "only Muon has it, and matrix_learning_rate is 0"
    if not LOSSES[recipe.metric].uses_mse:
        idle["blank_lambda"] = f"it weighs the MSE, and the metric is {recipe.metric}"
    if has_distortion:
        idle["metric"] = idle["blank_lambda"] = "--distortion is given"
    if recipe.method in TABLE and "effort" not in TABLE[recipe.method].settings:
        idle["effort"] = f"the method is {recipe.method}"
    if recipe.channel == "rounding":
        idle["method"] = idle["effort"] = "the channel is rounding"
    if has_init:
        idle["pca_start"] = "--init gives the first weights"
    return idle
