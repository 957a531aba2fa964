"""The model that a run starts from: new, from other weights, or from its own last state."""

import pkgutil
from dataclasses import replace
from itertools import pairwise

import torch
from torch import nn

from torch_rcc.adapter import ModelAdapter
from torch_rcc.architectures import ARCHITECTURES
from torch_rcc.channels import GatedChannel, configured
from torch_rcc.channels.gate_weights import MOST_LAMBDAS
from torch_rcc.channels.gated import gated_channels
from torch_rcc.checkpoints.descriptions import ModelDescription, description_of
from torch_rcc.checkpoints.import_paths import is_import_path
from torch_rcc.checkpoints.loading import load_model
from torch_rcc.checkpoints.state_dicts import split_gates
from torch_rcc.coding.defaults import Default, advise
from torch_rcc.errors import RCCError
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.weights import freeze


def starting_model(recipe: Recipe, init: str | None = None, named: str | None = None) -> tuple[nn.Module, Recipe]:
    """Return the model, and the recipe with what it leaves open taken from ``init``. ``named`` is the user's class."""
    if is_import_path(recipe.architecture) and named is None:
        raise RCCError(
            f"the recipe names the class {recipe.architecture}, and code that a file names is never imported. "
            "If you trust it, give it as --architecture too"
        )
    torch.manual_seed(recipe.seed)
    if init is None:
        model = _description(recipe).build(named=named)
    else:
        model, recipe = _from_weights(recipe, init, named)
    is_plain = ModelAdapter(model).is_converted and not gated_channels(model)
    if is_plain and recipe.channel == "gaussian" and Default in (type(recipe.channel), type(recipe.method)):
        advise("conversion")
    _spread_over_lambdas(model, recipe.lambdas)
    _check_it_trains(model.train(), recipe)
    freeze(model, recipe.freeze)
    return model, recipe


def _spread_over_lambdas(model: nn.Module, lambdas: list[float]) -> None:
    """Give the gated channels one quality for each lambda."""
    for channel in gated_channels(model):
        if type(channel) is GatedChannel:
            if len(lambdas) > MOST_LAMBDAS or any(lower >= upper for lower, upper in pairwise(lambdas)):
                raise RCCError(f"lambdas must rise, and be at most {MOST_LAMBDAS}, not {lambdas}")
            channel.set_lambdas(lambdas)


def _description(recipe: Recipe, planes: int = 3) -> ModelDescription:
    settings = {"method": recipe.method, "effort": recipe.effort}
    return ModelDescription(
        recipe.architecture, recipe.options, recipe.channel, settings, recipe.sharpness_at(0), planes
    )


def _from_weights(recipe: Recipe, init: str, named: str | None) -> tuple[nn.Module, Recipe]:
    start = load_model(init, architecture=named, options=recipe.options if named else None)
    found, weights = description_of(start), start.state_dict()
    known = ARCHITECTURES.get(recipe.architecture)
    if known and known.growth and known.growth.smaller == found.architecture:
        return _grown(recipe, start, known.growth.path, init), recipe
    if not named:
        if found.architecture != recipe.architecture:
            raise RCCError(f"{init} is a {found.architecture}, and the recipe's architecture is {recipe.architecture}")
        recipe = replace(recipe, options=found.options | recipe.options)
        if (
            known
            and known.widening
            and any(recipe.options[key] != size for key, size in known.options_of(weights).items())
        ):
            return _grown(recipe, start, known.widening, init), recipe
    if isinstance(recipe.channel, Default) and found.channel == "gated":
        recipe = replace(recipe, channel="gated")
    if (
        (found.channel, recipe.channel) == ("gaussian", "gated")
        and found.converts is not False
        and gated_channels(start)
    ):
        from torch_rcc.plugin import convert  # CompressAI is slow to import

        weights = convert(start, "gated").state_dict()  # which keeps the calibration
    elif recipe.channel != found.channel and found.converts is not False:
        weights = split_gates(weights)[0]
    elif split_gates(weights)[1] and found.channel == "gaussian" and found.converts is not False:
        recipe = replace(recipe, method="trellis")  # the method that it was calibrated for
    attributes = found.attributes if found.converts else None
    description = replace(_description(recipe, found.planes), attributes=attributes, portable=found.portable)
    model = description.bare(named)
    if known and len(known.channels) > 1:  # one channel may have buffers that another lacks
        weights = {name: weights.get(name, value) for name, value in model.state_dict().items()}
    try:
        return description.complete(model, weights), recipe
    except RCCError as error:
        raise RCCError(f"the weights of {init} do not fit the recipe's architecture and options: {error}") from None


def _grown(recipe: Recipe, smaller: nn.Module, function_path: str, init: str) -> nn.Module:
    """Build the recipe's model, and let the function at ``function_path`` fill it from ``smaller``."""
    model = _description(recipe).build()
    try:
        pkgutil.resolve_name(function_path)(model, smaller)
    except (RuntimeError, KeyError):
        sizes = description_of(smaller).options
        raise RCCError(f"the weights of {init} do not fit the recipe's options; they have {sizes}") from None
    return model


def planes_taken_by(model: nn.Module, recipe: Recipe) -> int:
    """Return the number of planes in the model's pictures. That of a user's own model is found by trial."""
    adapter = ModelAdapter(model)
    if not is_import_path(recipe.architecture):
        return adapter.likely_planes
    with adapter.running(simulate=True) as running:
        return running.facts.inputs().planes


def _check_it_trains(model: nn.Module, recipe: Recipe) -> None:
    """Raise unless the model takes crops of the recipe's size. A user's own model is tried on one."""
    adapter = ModelAdapter(model)
    if not is_import_path(recipe.architecture):
        if recipe.crop_size % (multiple := adapter.stated_multiple):
            raise RCCError(
                f"crop_size must be a multiple of {multiple} for {recipe.architecture}, not {recipe.crop_size}"
            )
        return
    x = torch.rand(1, planes_taken_by(model, recipe), recipe.crop_size, recipe.crop_size)
    try:
        with torch.no_grad(), configured(model, simulate=True):
            model.training = True  # a model that cannot be trained says so; its layers keep their statistics
            output = adapter.scored(x)
        fits = output["x_hat"].shape == x.shape and len(output["likelihoods"])
    except RCCError:
        raise
    except Exception as error:  # the user's code can raise anything
        raise RCCError(f"{recipe.architecture} fails on a crop_size of {recipe.crop_size}: {error!r}") from error
    if not fits:
        raise RCCError(f"{recipe.architecture} does not return a crop_size of {recipe.crop_size} in its own shape")
