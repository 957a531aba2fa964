"""Loading the parts of a pipeline of diffusers. Only classes that are listed here are built, whatever it names."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torch_rcc.checkpoints.state_dicts import can_read_pickles_safely
from torch_rcc.errors import RCCError, described, is_out_of_memory
from torch_rcc.support.forks import import_late

_CLASSES = {
    "unet": ("diffusers", "UNet2DModel", "UNet2DConditionModel"),
    "vae": ("diffusers", "AutoencoderKL", "VQModel"),
    "vqvae": ("diffusers", "VQModel"),
    "text_encoder": ("transformers", "CLIPTextModel"),
    "tokenizer": ("transformers", "CLIPTokenizer", "CLIPTokenizerFast"),
}
_UNUSED_PARTS = ("safety_checker", "feature_extractor", "image_encoder")
_VARIANTS = ("fp16", "bf16")
_INDEX = "model_index.json"


class PipelineParts(NamedTuple):
    """The arguments of ``DiffusionCodec``. ``condition`` is the embedding of an empty prompt."""

    denoiser: Any
    scheduler: Any
    vae: Any
    condition: Tensor | None


class _NoProgress(tqdm):
    """A hidden progress bar. The Hub would show one each time that it checks a few cached settings."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs.pop("name", None)  # which only the Hub's own class takes
        super().__init__(*args, **kwargs | {"disable": True})


def load_pipeline(name: str | Path) -> PipelineParts:
    """Load a pipeline from a folder, or by its name on the Hugging Face Hub."""
    diffusers = _library("diffusers")
    try:
        folder = _folder_of_settings(name)
        index = json.loads((folder / _INDEX).read_text())
        parts = {key: value[1] for key, value in index.items() if isinstance(value, list) and value[1]}
        if others := sorted(parts.keys() - {*_CLASSES, *_UNUSED_PARTS, "scheduler"}):
            raise RCCError(f"it has a {others[0]}; only a UNet is supported, with at most a VAE and one CLIP encoder")

        def load(part: str) -> Any:
            library, *known = _CLASSES[part]
            if parts.get(part) not in known:
                raise RCCError(f"its {part} is a {parts.get(part)}, and must be a {' or a '.join(known)}")
            options: dict[str, Any] = {"subfolder": part} if (folder / part).is_dir() else {}
            if part != "tokenizer" and not can_read_pickles_safely():
                options["use_safetensors"] = True
            return _in_any_precision(getattr(_library(library), parts[part]), str(name), options)

        kind = getattr(diffusers.schedulers, str(parts.get("scheduler")), None)
        if not (isinstance(kind, type) and issubclass(kind, diffusers.SchedulerMixin)):
            raise RCCError(f"its scheduler {parts.get('scheduler')} is not one of diffusers' own")
        scheduler = kind.from_pretrained(folder / "scheduler" if (folder / "scheduler").is_dir() else folder)  # type: ignore[attr-defined]
        vae = next((load(part) for part in ("vae", "vqvae") if part in parts), None)
        condition = _empty_prompt(load("tokenizer"), load("text_encoder")) if "text_encoder" in parts else None
        return PipelineParts(load("unet"), scheduler, vae, condition)
    except Exception as error:  # the libraries raise many kinds for a missing or damaged file
        if is_out_of_memory(error):
            raise
        raise RCCError(f"cannot load the pipeline {name}: {described(error)}") from error


def _in_any_precision(kind: Any, name: str, options: dict[str, Any]) -> Any:
    """Load a part from its usual weights or, if a pipeline has only those, from its weights in half precision."""
    try:
        return kind.from_pretrained(name, **options)
    except OSError:
        for variant in _VARIANTS:
            with suppress(OSError):
                return kind.from_pretrained(name, variant=variant, **options)
        raise


def _library(name: str) -> Any:
    try:
        return import_late(name)
    except ImportError:
        raise RCCError(
            f'this needs {name}; run pip install {name}, or pip install ".[diffusion]" in a clone of torch_rcc'
        ) from None


def _folder_of_settings(name: str | Path) -> Path:
    """Return a folder with the pipeline's JSON files. Of a download, only the weights that are used follow later."""
    if not name:
        raise RCCError("its name is empty")
    if Path(name).is_dir():
        return Path(name)
    if isinstance(name, Path) or name.startswith((".", "/", "~")) or name.count("/") > 1:
        raise RCCError("there is no such folder")
    hub = _library("huggingface_hub")
    return Path(hub.snapshot_download(name, allow_patterns=[_INDEX, "*config.json"], tqdm_class=_NoProgress))


@torch.no_grad()
def _empty_prompt(tokenizer: Any, encoder: Any) -> Tensor:
    tokens = tokenizer("", padding="max_length", max_length=encoder.config.max_position_embeddings, return_tensors="pt")
    return encoder.float()(tokens.input_ids)[0]
