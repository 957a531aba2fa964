"""Finding a model's weights in whatever a training script saved, and fitting them to a model."""

import pickle
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.torch_version import TorchVersion

from torch_rcc.errors import RCCError

Weights = dict[str, Tensor]
# CompressAI's tables, which update() fills in and channels never read.
TABLES = ("_quantized_cdf", "_offset", "_cdf_length", "scale_table")

_DEEPEST = 6
_WRAPPERS = re.compile(r"(?<![^.])(_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module)\.")
_USUAL_PLACES = re.compile(r"((state_dict|model_state_dict|network)\.)*(module\.)?")
_COPIES = re.compile(r"(?<![a-z])(ema|swa|avg|averaged?|shadow|teacher|best)(?![a-z])", re.IGNORECASE)
_NEWER_NAMES = (
    (r"^latent_codec\.(h_a|h_s)\.", r"latent_codec.hyper.\1."),
    (r"^latent_codec\.z\.entropy_bottleneck\.", "latent_codec.hyper.entropy_bottleneck."),
)
_OLDER_NAMES = (
    (r"\._matri(?:x|ces\.)(\d+)$", r".matrices.\1"),
    (r"\._bias(?:es\.)?(\d+)$", r".biases.\1"),
    (r"\._factor(?:s\.)?(\d+)$", r".factors.\1"),
    (r"\.downsample\.", ".skip."),
    (r"\.module\.", "."),
)


class _Inert:
    """Stands in for whatever a checkpoint holds beside its tensors, such as the arguments of its script."""

    def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...


def can_read_pickles_safely() -> bool:
    """Tell whether this torch has mended CVE-2026-24747, by which a forged file runs code despite ``weights_only``."""
    return TorchVersion(torch.__version__) >= "2.10"


def check_can_read_pickles(source: object) -> None:
    """Raise if torch is too old. The package requires a newer one, but installing another package can replace it."""
    if not can_read_pickles_safely():
        raise RCCError(
            f"{source} is a pickled file, and torch {torch.__version__} can be made to run code from one "
            "(CVE-2026-24747); upgrade torch to 2.10 or later, or use a .safetensors checkpoint"
        )


def read_torch_file(path: Path) -> Any:
    """Return the contents of a file from ``torch.save``. Nothing that the file names is imported or called."""
    check_can_read_pickles(path)
    try:
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            return _read_with_placeholders(path)
    except pickle.UnpicklingError:
        raise RCCError(
            f"{path} is not a checkpoint of plain tensors, and pickled code is never run; save a state_dict"
        ) from None
    except Exception as error:  # torch raises many kinds for a file that is not its own
        raise RCCError(f"{path} is damaged or is not a checkpoint ({type(error).__name__})") from None


def _read_with_placeholders(path: Path) -> Any:
    try:
        names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        with torch.serialization.safe_globals([(type("Inert", (_Inert,), {}), name) for name in names]):
            contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the first error stands
        contents = None
    if not flattened(contents):
        raise pickle.UnpicklingError
    return contents


def flattened(contents: Any) -> Weights:
    """Return every tensor in nested dicts, named by the keys that lead to it."""

    def walk(value: Any, name: str, depth: int) -> Iterator[tuple[str, Tensor]]:
        if isinstance(value, Tensor):
            yield _WRAPPERS.sub("", name[1:]), value
        elif isinstance(value, Mapping) and depth < _DEEPEST:
            for key, item in value.items():
                if isinstance(key, str):
                    yield from walk(item, f"{name}.{key}", depth + 1)

    return dict(walk(contents, "", 0))


def without_prefix(weights: Weights, first_names: Collection[str]) -> Weights:
    """Return the model's weights, which start with ``first_names`` once a wrapper's prefix is taken off."""
    found: dict[str, set[str]] = {}
    for name in weights:
        parts = name.split(".")
        for place, part in enumerate(parts):
            if part in first_names:
                found.setdefault("".join(f"{earlier}." for earlier in parts[:place]), set()).add(part)
    most = max(map(len, found.values()), default=0)
    prefixes = sorted((prefix for prefix, names in found.items() if len(names) == most), key=len)
    preferences: list[Callable[[str], object]] = [_USUAL_PLACES.fullmatch, lambda prefix: not _COPIES.search(prefix)]
    for is_preferred in preferences:
        prefixes = [prefix for prefix in prefixes if is_preferred(prefix)] or prefixes
    if len(prefixes) > 1 and not _USUAL_PLACES.fullmatch(prefixes[0]):
        raise RCCError(f"it holds several models, under {' and '.join(prefixes)}; save the state_dict of one of them")
    prefix = prefixes[0] if prefixes else ""
    return {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}


def in_our_layout(weights: Weights) -> Weights:
    """Rename weights from the layout of CompressAI's pull request 352 to that of its release 1.2.8."""
    return {_renamed(name, _NEWER_NAMES): value for name, value in weights.items()}


def _renamed(name: str, rules: tuple[tuple[str, str], ...]) -> str:
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def split_gates(weights: Weights) -> tuple[Weights, Weights]:
    """Return the networks' weights, and those of gated and calibrated channels."""
    ends = ("pass_widths", "channel.is_rounded")
    prefixes = tuple(name.rpartition(".")[0] + "." for name in weights if name.endswith(ends))
    gates = {name: value for name, value in weights.items() if name.startswith(prefixes)}
    return {name: value for name, value in weights.items() if name not in gates}, gates


def fitted_to(model: nn.Module, weights: Weights) -> Weights:
    """Return ``weights`` under the names that ``model`` has. Raise unless every name and shape then agrees."""
    expected = model.state_dict()

    def known(name: str) -> str:
        guesses = (name, _renamed(name, _OLDER_NAMES[:3]), _renamed(name, _OLDER_NAMES + _NEWER_NAMES))
        return next((guess for guess in guesses if guess in expected), name)

    weights = {known(name): value for name, value in weights.items()}
    weights = {name: value for name, value in expected.items() if name.endswith(TABLES)} | weights
    for title, names in (
        ("Missing", expected.keys() - weights.keys()),
        ("Unexpected", weights.keys() - expected.keys()),
    ):
        if names:
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            raise RCCError(f"{title} keys: {', '.join(sorted(names)[:3])}{more}")
    for name, value in expected.items():
        if isinstance(value, Tensor) and not name.endswith(TABLES) and weights[name].shape != value.shape:
            raise RCCError(f"{name} has shape {tuple(weights[name].shape)}, and the model's has {tuple(value.shape)}")
    return weights


def load_into(model: nn.Module, weights: Weights) -> None:
    """Load ``weights``, bypassing the model's own ``load_state_dict``, which may suit only one CompressAI release."""
    weights = fitted_to(model, weights)
    for name, value in weights.items():
        if name.endswith(TABLES):
            owner, _, leaf = name.rpartition(".")
            setattr(model.get_submodule(owner), leaf, model.get_buffer(name).new_empty(value.shape))
    nn.Module.load_state_dict(model, weights)


def halved(model: nn.Module) -> Weights:
    """Return the state dict with parameters in float16 where they fit. Buffers, which may hold 1e-9, are left alone."""
    weights, limits = dict(model.state_dict()), torch.finfo(torch.float16)
    for name, parameter in model.named_parameters(remove_duplicate=False):
        largest = float(parameter.detach().abs().max()) if parameter.numel() else 0
        if name in weights and parameter.is_floating_point() and (not largest or limits.tiny <= largest <= limits.max):
            weights[name] = weights[name].half()
    return weights
