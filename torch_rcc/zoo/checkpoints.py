"""Saving and loading models. Loading never runs pickled code, and never imports what a file names."""

import json
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import nn

from torch_rcc.calling.arguments import checked
from torch_rcc.calling.copies import unwrapped
from torch_rcc.channels import configured
from torch_rcc.coding.defaults import HYBRID
from torch_rcc.errors import RCCError
from torch_rcc.files import write_atomically
from torch_rcc.zoo import state_dicts, structure
from torch_rcc.zoo.architectures import Blueprint, blueprint_of, changed_model, guess_blueprint
from torch_rcc.zoo.named import Factory, is_import_path
from torch_rcc.zoo.shipped import FINGERPRINTS, FIRST_MODEL, WEIGHTS_FOLDER
from torch_rcc.zoo.skeleton import check_shapes
from torch_rcc.zoo.state_dicts import Weights

VERSION = 3
_METADATA_KEY = "torch_rcc"
_FIRST_VERSIONS = {"planes": 2, "layers": 2, "converts": 2, "attributes": 3, "metric": 3}  # what version 1 lacks


def save_model(model: nn.Module, path: str | Path, *, half: bool = False, overwrite: bool = False) -> None:
    """Write a checkpoint that ``load_model`` and ``--model`` accept. A model that would load otherwise is refused.

    A model of your own class is saved too, with its plain attributes, and loads when you name that class again.

    ``half`` stores the parameters as float16, which halves the file. The stored model is then another model: it does
    not decode files that ``model`` wrote.
    """
    model = unwrapped(model)
    blueprint = blueprint_of(model)
    if blueprint.layers is None:
        _check_it_rebuilds(model, blueprint)
    weights = state_dicts.halved(model) if half else model.state_dict()
    weights = {name: value.cpu().contiguous().clone() for name, value in weights.items()}
    fields, usual = asdict(blueprint), Blueprint("")
    needed = [since for name, since in _FIRST_VERSIONS.items() if fields[name] != getattr(usual, name)]
    version = max(1, *needed, 2 * ("quality" in blueprint.settings), 3 * (blueprint.channel == "gated"))
    fields = {name: value for name, value in fields.items() if _FIRST_VERSIONS.get(name, 1) <= version}
    description = json.dumps({"version": version, **fields})
    write_atomically(Path(path), safetensors.torch.save(weights, {_METADATA_KEY: description}), overwrite=overwrite)


@torch.no_grad()
def _check_it_rebuilds(model: nn.Module, blueprint: Blueprint) -> None:
    like = next(model.parameters())
    with torch.random.fork_rng(devices=[]):
        try:
            rebuilt = blueprint.build({name: value.cpu() for name, value in model.state_dict().items()})
        except RCCError as error:
            raise changed_model(blueprint.architecture, str(error)) from None
        if how := structure.difference(model, rebuilt):
            raise changed_model(blueprint.architecture, how)
        if any(layer._forward_hooks or layer._forward_pre_hooks for layer in model.modules()):  # most only watch
            x, pictures = torch.rand(1, blueprint.planes, 64, 64).to(like), []
            for one in (model, rebuilt.to(like)):
                with configured(one, seed=0, simulate=False):
                    pictures.append(one(x)["x_hat"])
            if not torch.allclose(pictures[0], pictures[-1], atol=1e-5):
                raise changed_model(blueprint.architecture, "a hook changes its pictures")


def load_model(
    source: str | Path = FIRST_MODEL,
    *,
    channel: str | None = None,
    architecture: str | Factory | None = None,
    options: dict[str, Any] | None = None,
    arguments: dict[str, Any] | None = None,
) -> nn.Module:
    """Return a model in ``eval()`` mode.

    Args:
        source: A shipped model's name; a file from ``save_model`` or ``train.py``; a checkpoint of any training script,
            with the weights under any key or prefix; or a CompressAI zoo name and quality, such as
            ``"mbt2018-mean:3"``, which is downloaded.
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
    if path.is_file():
        blueprint, weights = _read(path)
    elif zoo_name := re.fullmatch(r"([\w-]{2,}):(\d+)(?::([\w-]+))?", str(source)):
        blueprint, weights = None, _download(zoo_name[1], int(zoo_name[2]), zoo_name[3] or "mse")
    else:
        raise RCCError(
            f"there is no model {str(source)!r}: give a checkpoint file, a shipped model "
            f"({', '.join(FINGERPRINTS.values())}), or a CompressAI name and quality such as mbt2018-mean:3"
        )
    if blueprint is not None and channel not in (None, blueprint.channel):
        raise RCCError(f"{source} was saved with the {blueprint.channel} channel, not the {channel} one")
    try:
        with torch.random.fork_rng(devices=[]):  # initial weights must not disturb the caller's seed
            if architecture is not None:
                blueprint = replace(blueprint or Blueprint("", channel=channel or "gaussian"), options=options or {})
                model = _build_named(blueprint, weights, architecture, arguments)
            else:
                model = _build_known(blueprint, weights, channel, is_trusted=path.parent == WEIGHTS_FOLDER)
                checked(model, arguments)
    except (RuntimeError, RCCError, TypeError, AttributeError) as error:
        raise RCCError(f"cannot load {source}: {' '.join(str(error).split())[:800]}") from error.__cause__
    if (blueprint.channel if blueprint else channel) == "rounding" and hasattr(model, "update"):
        model.update(force=True)  # type: ignore[operator]
    if not path.is_file() and str(source).endswith(":ms-ssim"):
        vars(model)["rcc_metric"] = "ms-ssim"
    return model.eval()


def _build_named(blueprint: Blueprint, weights: Weights, architecture: str | Factory, arguments: Any) -> nn.Module:
    model = blueprint.bare(architecture)
    first_names = {name.partition(".")[0] for name in model.state_dict()}
    return blueprint.complete(model, state_dicts.without_prefix(weights, first_names), arguments)


def _build_known(blueprint: Blueprint | None, weights: Weights, channel: str | None, is_trusted: bool) -> nn.Module:
    if blueprint is not None:
        if not is_trusted and not is_import_path(blueprint.architecture):
            check_shapes(blueprint, weights)
        return blueprint.build(weights)
    weights = state_dicts.in_our_layout(state_dicts.without_prefix(weights, ["g_a"]))
    try:
        blueprint = guess_blueprint(weights, channel)
        check_shapes(blueprint, weights)
    except (RCCError, KeyError, IndexError, TypeError) as error:
        cause = f"Missing key {error}" if isinstance(error, KeyError) else error
        raise RCCError(
            f"{cause}. For a model of your own, name its class with --architecture or architecture="
        ) from None
    return blueprint.build(weights)


def _read(path: Path) -> tuple[Blueprint | None, Weights]:
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    if not is_safetensors:
        return _read_pickled(path)
    version = None
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = (file.metadata() or {}).get(_METADATA_KEY)
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        if description is None:
            return None, state_dicts.flattened(weights)
        fields = json.loads(description)
        if (version := fields.pop("version")) in range(1, VERSION + 1):
            return Blueprint(**fields), weights
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise RCCError(
            f"{path} is a damaged checkpoint{f' of version {version}' if version else ''}: {error}"
        ) from None
    raise RCCError(
        f"{path} is a checkpoint of version {version}; this release reads up to {VERSION}. Upgrade torch_rcc"
    )


def _read_pickled(path: Path) -> tuple[Blueprint | None, Weights]:
    contents = state_dicts.read_torch_file(path)
    if isinstance(contents, dict) and {"version", "step", "recipe", "model", "optimisers"} <= contents.keys():
        try:
            metric = contents.get("distortion") or contents["recipe"].get("metric", "mse")
            blueprint = replace(_blueprint_of_run(contents["recipe"], contents["step"]), metric=metric)
            return blueprint, state_dicts.flattened(contents["model"])
        except (AttributeError, KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            raise RCCError(f"{path} is a damaged training state: {error!r}") from None
    if not (weights := state_dicts.flattened(contents)):
        raise RCCError(f"{path} holds no state_dict")
    return None, weights


def _blueprint_of_run(recipe: dict[str, Any], step: int) -> Blueprint:
    first, last = recipe["sharpness"] or (0.0, 0.0)
    sharpness = first + (last - first) * min(1.0, step / recipe["steps"])
    settings = {"method": recipe.get("method", HYBRID), "effort": recipe["effort"]}
    return Blueprint(recipe["architecture"], recipe["options"], recipe.get("channel", "gaussian"), settings, sharpness)


def _download(name: str, quality: int, metric: str) -> Weights:
    from compressai.zoo import image

    url = image.model_urls.get(name, {}).get(metric, {}).get(quality)
    if url is None:
        raise RCCError(
            f"CompressAI's zoo has no {name} of quality {quality} for {metric}; it has {', '.join(image.model_urls)}"
        )
    try:
        return state_dicts.flattened(torch.hub.load_state_dict_from_url(url, map_location="cpu", weights_only=True))
    except OSError as error:
        raise RCCError(f"cannot download {name}:{quality} ({error}); give the path of its checkpoint instead") from None
