"""Loading a model by its path or name. This never runs pickled code, and never imports what a file names."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import nn

from torch_rcc.adapter import checked
from torch_rcc.checkpoints import state_dicts
from torch_rcc.checkpoints.descriptions import ModelDescription, guess_description
from torch_rcc.checkpoints.hub import is_on_hub, shared_checkpoint
from torch_rcc.checkpoints.import_paths import Factory, is_import_path
from torch_rcc.checkpoints.saving import METADATA_KEY, VERSION
from torch_rcc.checkpoints.shape_check import check_shapes
from torch_rcc.checkpoints.state_dicts import Weights
from torch_rcc.coding.defaults import HYBRID
from torch_rcc.errors import RCCError
from torch_rcc.metrics.table import MSE
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.zoo.shipped import FINGERPRINTS, FIRST_MODEL, WEIGHTS_FOLDER


@without_inherited_threads()
def load_model(
    source: str | Path = FIRST_MODEL,
    *,
    channel: str | None = None,
    architecture: str | Factory | None = None,
    options: dict[str, Any] | None = None,
    arguments: dict[str, Any] | None = None,
) -> nn.Module:
    """Load a model from a checkpoint or by name, and return it in ``eval()`` mode.

    Args:
        source: One of these:

            - the name of a shipped model;
            - a file from ``save_model`` or ``train.py``, or a checkpoint of any other training script;
            - a folder from ``save_pretrained`` or ``train.py``;
            - ``"hf://owner/name"`` or ``"hf://owner/name@revision"``, for such a folder on the Hugging Face Hub;
            - a name and a quality in CompressAI's zoo, such as ``"mbt2018-mean:3"``.

            The last two are downloaded once, into their libraries' caches.
        channel: For weights that record none: ``"gated"``, ``"gaussian"`` (the default), ``"uniform"`` or
            ``"rounding"``.
        architecture: For a model that is neither ours nor CompressAI's: its class, a function that builds it, or
            ``"package.module:Name"`` for either.
        options: The keyword arguments of ``architecture``.
        arguments: Further arguments of its methods, as for ``convert``.
    """
    if options is not None and architecture is None:
        raise RCCError("options are the arguments of an architecture, and none is named")
    path = WEIGHTS_FOLDER / f"{source}.safetensors" if source in FINGERPRINTS.values() else Path(source)
    if is_on_hub(source) or path.is_dir():
        path = shared_checkpoint(source)
    zoo_metric = MSE
    if path.is_file():
        description, weights = _read(path)
    elif zoo_name := re.fullmatch(r"([\w-]{2,}):(\d+)(?::([\w-]+))?", str(source)):
        zoo_metric = zoo_name[3] or MSE
        description, weights = None, _download(zoo_name[1], int(zoo_name[2]), zoo_metric)
    else:
        raise RCCError(
            f"there is no model {str(source)!r}: give a checkpoint file, a folder, hf://owner/name, a shipped model "
            f"({', '.join(FINGERPRINTS.values())}), or a CompressAI name and quality such as mbt2018-mean:3"
        )
    if description is not None and channel not in (None, description.channel):
        raise RCCError(f"{source} was saved with the {description.channel} channel, not the {channel} one")
    try:
        with OwnGenerator(0):  # initial weights must not disturb the caller's seed
            if architecture is not None:
                description = replace(
                    description or ModelDescription("", channel=channel or "gaussian"), options=options or {}
                )
                model = _build_named(description, weights, architecture, arguments)
            else:
                model = _build_known(description, weights, channel, is_trusted=path.parent == WEIGHTS_FOLDER)
                checked(model, arguments)
    except (RuntimeError, RCCError, TypeError, AttributeError) as error:
        raise RCCError(f"cannot load {source}: {' '.join(str(error).split())[:800]}") from error.__cause__
    if (description.channel if description else channel) == "rounding" and hasattr(model, "update"):
        model.update(force=True)  # type: ignore[operator]
    if zoo_metric != MSE:
        vars(model)["rcc_metric"] = zoo_metric
    return model.eval()


def _build_named(
    description: ModelDescription, weights: Weights, architecture: str | Factory, arguments: Any
) -> nn.Module:
    model = description.bare(architecture)
    first_names = {name.partition(".")[0] for name in model.state_dict()}
    return description.complete(model, state_dicts.without_prefix(weights, first_names), arguments)


def _build_known(
    description: ModelDescription | None, weights: Weights, channel: str | None, is_trusted: bool
) -> nn.Module:
    if description is not None:
        if not is_trusted and not is_import_path(description.architecture):
            check_shapes(description, weights)
        return description.build(weights)
    weights = state_dicts.in_our_layout(state_dicts.without_prefix(weights, ["g_a"]))
    try:
        description = guess_description(weights, channel)
        check_shapes(description, weights)
    except (RCCError, KeyError, IndexError, TypeError) as error:
        cause = f"Missing key {error}" if isinstance(error, KeyError) else error
        raise RCCError(
            f"{cause}. For a model of your own, name its class with --architecture or architecture="
        ) from None
    return description.build(weights)


def _read(path: Path) -> tuple[ModelDescription | None, Weights]:
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    if not is_safetensors:
        return _read_pickled(path)
    version = None
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(METADATA_KEY)
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        if text is None:
            return None, state_dicts.flattened(weights)
        fields = json.loads(text)
        if (version := fields.pop("version")) in range(1, VERSION + 1):
            return ModelDescription(**fields), weights
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise RCCError(
            f"{path} is a damaged checkpoint{f' of version {version}' if version else ''}: {error}"
        ) from None
    raise RCCError(
        f"{path} is a checkpoint of version {version}; this release reads up to {VERSION}. Upgrade torch_rcc"
    )


def _read_pickled(path: Path) -> tuple[ModelDescription | None, Weights]:
    contents = state_dicts.read_torch_file(path)
    if isinstance(contents, dict) and {"version", "step", "recipe", "model", "optimisers"} <= contents.keys():
        try:
            metric = contents.get("distortion") or contents["recipe"].get("metric", MSE)
            description = replace(_description_of_run(contents["recipe"], contents["step"]), metric=metric)
            return description, state_dicts.flattened(contents["model"])
        except (AttributeError, KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            raise RCCError(f"{path} is a damaged training state: {error!r}") from None
    if not (weights := state_dicts.flattened(contents)):
        raise RCCError(f"{path} holds no state_dict")
    return None, weights


def _description_of_run(recipe: dict[str, Any], step: int) -> ModelDescription:
    first, last = recipe["sharpness"] or (0.0, 0.0)
    sharpness = first + (last - first) * min(1.0, step / recipe["steps"])
    settings = {"method": recipe.get("method", HYBRID), "effort": recipe["effort"]}
    return ModelDescription(
        recipe["architecture"], recipe["options"], recipe.get("channel", "gaussian"), settings, sharpness
    )


def _download(name: str, quality: int, metric: str) -> Weights:
    from compressai.zoo import image

    url = image.model_urls.get(name, {}).get(metric, {}).get(quality)
    if url is None:
        raise RCCError(
            f"CompressAI's zoo has no {name} of quality {quality} for {metric}; it has {', '.join(image.model_urls)}"
        )
    state_dicts.check_can_read_pickles(f"{name}:{quality}")
    try:
        return state_dicts.flattened(torch.hub.load_state_dict_from_url(url, map_location="cpu", weights_only=True))
    except OSError as error:
        raise RCCError(f"cannot download {name}:{quality} ({error}); give the path of its checkpoint instead") from None
