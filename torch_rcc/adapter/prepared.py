"""Preparing a model for coding once, and noticing when that has to be done again.

The weights are copied, and kept for as long as their checksum stays the same. The modules around them are copied in
every call, which takes about as long as checking them would. So a codec follows any change to its model: of a weight,
a setting, a hook or a layer.
"""

import copy
import hashlib
from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling.protocol import is_all_ours
from torch_rcc.adapter.compiled import compiled_transforms
from torch_rcc.adapter.model import ModelAdapter, deepest_copy
from torch_rcc.adapter.rates import Rates
from torch_rcc.errors import RCCError
from torch_rcc.support.checksums import checksum_of
from torch_rcc.support.copies import (
    copy_with_weights,
    has_wrappers,
    isolated_copy,
    private_copy,
    scripts_of,
    tensors_of,
    without_wrappers,
)
from torch_rcc.support.devices import a_weight_of
from torch_rcc.support.kept import kept_copy

Value = TypeVar("Value")


class _Kept(NamedTuple):
    """The copies of a model's tensors and scripts, and all that decides whether they still serve."""

    key: tuple[Any, ...]
    copies: list[Any]


class Preparer:
    """Makes a ``PreparedModel`` for each call of a codec, and keeps the weights between calls."""

    def __init__(self, adapter: ModelAdapter) -> None:
        self._adapter = adapter
        self._kept: dict[bool, _Kept] = {}  # by whether the copies are cast

    @property
    def device(self) -> torch.device:
        return self._adapter.a_weight.device

    def prepared(self, in_float32: bool = True) -> "PreparedModel":
        """Return the model as it is now. ``in_float32`` casts one that has weights in any other precision."""
        model = self._adapter.model
        source = without_wrappers(model) if has_wrappers(model) else model
        weights = list(nn.Module.parameters(source))
        _check_one_device(source, weights)
        casts = in_float32 and any(weight.dtype != torch.float32 for weight in weights)
        tensors, scripts, is_ours = tensors_of(source), scripts_of(source), is_all_ours(source)
        checksum = _checksum(source, tensors)
        key = checksum, is_ours, scripts
        if any(kept.key != key for kept in list(self._kept.values())):
            self._kept.clear()
            self._adapter.look_again()
        if (kept := self._kept.get(casts)) is None or kept.key != key:  # another thread may have put it there
            kept = self._kept[casts] = _Kept(key, _copies(source, tensors, scripts, casts, is_ours))
        replacements = {id(own): other for own, other in zip([*tensors, *scripts], kept.copies, strict=True)}
        return PreparedModel(self._adapter, source, copy_with_weights(source, replacements), checksum, casts, is_ours)


class PreparedModel(ModelAdapter):
    """Stands for a model as it was at the start of a call. Its ``model`` is a copy that never changes.

    Attributes:
        source: The user's model, without wrappers.
        checksum: Of its weights and their names.
        is_all_ours: Whether it is one of our architectures, with none of the user's layers or hooks.
    """

    def __init__(
        self, adapter: ModelAdapter, source: nn.Module, model: nn.Module, checksum: bytes, is_cast: bool, is_ours: bool
    ) -> None:
        vars(self).update(vars(adapter), _memory=adapter.remembered())
        self.model, self.source, self.checksum = model, source, checksum
        self._compilers = compiled_transforms(adapter.model)
        self._is_cast, self.is_all_ours = is_cast, is_ours
        self._results: dict[Hashable, Any] = {}

    def once(self, key: Hashable, find: Callable[[], Value]) -> Value:
        """Return ``find()``, which is called only the first time that ``key`` is asked for."""
        if key not in self._results:
            self._results[key] = find()
        return self._results[key]

    @property
    def rates(self) -> Rates:
        return self.once("rates", lambda: Rates(self.model))

    @property
    def a_weight(self) -> Tensor:
        return self.once("a weight", lambda: a_weight_of(self.model))

    @property
    def has_compiled_transforms(self) -> bool:
        return bool(self._compilers)

    def _copy_to_run(self) -> nn.Module:
        return private_copy(self.model) if self.is_all_ours else isolated_copy(self.model)

    def _originals(self) -> list[Callable[[], nn.Module]]:
        def own() -> nn.Module:
            return deepest_copy(self.source)

        return [lambda: own().float(), own] if self._is_cast else [own]


def _check_one_device(model: nn.Module, weights: list[nn.Parameter]) -> None:
    if len({weight.device for weight in weights}) > 1:
        places = {weight.device: name for name, weight in nn.Module.named_parameters(model)}
        where = " and ".join(f"{name} is on {device}" for device, name in places.items())
        raise RCCError(
            f"the model is spread over several devices: {where}. Move all of it to one, with model.to(device)"
        )


def _checksum(model: nn.Module, tensors: list[Tensor]) -> bytes:
    """Return a digest of ``tensors``, and of the names and any further tensors in the model's ``state_dict``."""
    numbers = {id(tensor): number for number, tensor in enumerate(tensors)}
    stored = {name: value for name, value in model.state_dict(keep_vars=True).items() if isinstance(value, Tensor)}
    others = [value for value in stored.values() if id(value) not in numbers and not nn.parameter.is_lazy(value)]
    names = repr([(name, numbers.get(id(value))) for name, value in stored.items()])
    return hashlib.blake2b(checksum_of([*tensors, *others]) + names.encode(), digest_size=16).digest()


def _copies(model: nn.Module, tensors: list[Tensor], scripts: list[nn.Module], casts: bool, is_ours: bool) -> list[Any]:
    """Return copies of ``tensors`` and ``scripts``. With ``casts``, they are as ``model.float()`` would leave them."""
    weights = chain(nn.Module.parameters(model), model.buffers()) if casts else ()
    to_cast = {id(weight) for weight in weights if weight.is_floating_point()}
    with torch.inference_mode(False):
        copies = [kept_copy(x, torch.float32 if id(x) in to_cast else x.dtype, is_ours) for x in tensors]
        return [*copies, *(copy.deepcopy(script).float() if casts else copy.deepcopy(script) for script in scripts)]
