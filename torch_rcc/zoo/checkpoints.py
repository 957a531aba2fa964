"""Saving and loading models. Loading never runs pickled code."""

import json
import pickle
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_rcc.errors import RCCError
from torch_rcc.files import write_atomically
from torch_rcc.zoo.architectures import Blueprint, blueprint_of
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FINGERPRINTS, WEIGHTS_FOLDER

VERSION = 1
_METADATA_KEY = "torch_rcc"


def save_model(model: nn.Module, path: str | Path, *, half: bool = False, overwrite: bool = False) -> None:
    """Write a checkpoint that ``load_model`` and ``--model`` accept.

    ``half`` stores float16, which halves the file. The stored model is then another model: it does not
    decode files that ``model`` wrote.
    """
    weights = {
        name: (value.half() if half and value.is_floating_point() else value).cpu().contiguous().clone()
        for name, value in model.state_dict().items()
    }
    description = json.dumps({"version": VERSION, **asdict(blueprint_of(model))})
    write_atomically(Path(path), safetensors.torch.save(weights, {_METADATA_KEY: description}), overwrite=overwrite)


def load_model(source: str | Path = DEFAULT_MODEL, *, channel: str | None = None) -> nn.Module:
    """Return a model in ``eval()`` mode.

    Args:
        source: A shipped model's name; a file from ``save_model`` or ``train.py``; a CompressAI checkpoint
            file; or a CompressAI zoo name and quality, such as ``"mbt2018-mean:3"``, which is downloaded.
        channel: For CompressAI's weights, which record none: ``"gaussian"`` (the default), ``"uniform"``
            or ``"rounding"``.
    """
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
        if blueprint is None:
            from torch_rcc.plugin import stock

            architecture = stock.guess_architecture(weights)
            blueprint = Blueprint(architecture, stock.options_of(architecture, weights), channel or "gaussian")
        with torch.random.fork_rng(devices=[]):  # initial weights must not disturb the caller's seed
            model = blueprint.build()
        model.load_state_dict(weights)
    except (KeyError, RuntimeError, RCCError) as error:
        raise RCCError(f"cannot load {source}: {' '.join(str(error).split())[:300]}") from None
    if blueprint.channel == "rounding" and hasattr(model, "update"):
        model.update(force=True)  # type: ignore[operator]
    return model.eval()


def _read(path: Path) -> tuple[Blueprint | None, dict[str, Tensor]]:
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    if not is_safetensors:
        return None, _stock_weights(read_torch_file(path), path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = (file.metadata() or {}).get(_METADATA_KEY)
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        if description is None:
            return None, _stock_weights(weights, path)
        fields = json.loads(description)
        version = fields.pop("version")
        if version == VERSION:
            return Blueprint(**fields), weights
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise RCCError(f"{path} is a damaged checkpoint: {error}") from None
    raise RCCError(f"{path} is a checkpoint of version {version}; this release reads {VERSION}. Upgrade torch_rcc")


def read_torch_file(path: Path) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise RCCError(
            f"{path} is not a checkpoint of plain tensors, and pickled code is never run; save a state_dict"
        ) from None
    except Exception as error:  # torch raises many kinds for a file that is not its own
        raise RCCError(f"{path} is damaged or is not a checkpoint ({type(error).__name__})") from None


def _stock_weights(contents: Any, path: Path) -> dict[str, Tensor]:
    """Find the state dict in a CompressAI checkpoint, and give it today's names."""
    from compressai.zoo.pretrained import load_pretrained

    for key in ("state_dict", "model_state_dict", "network"):
        if isinstance(contents, dict) and key in contents:
            contents = contents[key]
    if not isinstance(contents, dict) or not all(isinstance(value, Tensor) for value in contents.values()):
        raise RCCError(f"{path} holds no state_dict")
    return dict(load_pretrained(contents))


def _download(name: str, quality: int, metric: str) -> dict[str, Tensor]:
    from compressai.zoo import image
    from compressai.zoo.pretrained import load_pretrained

    url = image.model_urls.get(name, {}).get(metric, {}).get(quality)
    if url is None:
        raise RCCError(
            f"CompressAI's zoo has no {name} of quality {quality} for {metric}; it has {', '.join(image.model_urls)}"
        )
    try:
        return dict(load_pretrained(torch.hub.load_state_dict_from_url(url, map_location="cpu", weights_only=True)))
    except OSError as error:
        raise RCCError(f"cannot download {name}:{quality} ({error}); give the path of its checkpoint instead") from None
