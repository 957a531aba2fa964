"""What a model is given beside its input: *arguments*, which a file holds, and *shared* values, which it never does."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcc.adapter import Arguments, Example, ModelAdapter, RunningModel, outline
from torch_rcc.codecs.image.container import json_arguments
from torch_rcc.errors import RCCError
from torch_rcc.support.devices import cast_like
from torch_rcc.support.nested import mapped, tensors_in, walk

DIGEST_BYTES = 4
Fit = Callable[[Tensor], Tensor]
_DIVISORS = (1, 2, 4, 8, 16)


@dataclass(frozen=True)
class Given:
    """The ``arguments`` and the ``shared`` values of one call, by name, with their tensors as the model takes them."""

    arguments: Arguments
    shared: Arguments

    @classmethod
    def to_encoder(cls, adapter: ModelAdapter, arguments: Any, shared: Any, shape: tuple[int, ...]) -> "Given":
        """Check what a user gave, and add the model's default arguments for an input of this ``shape``."""
        arguments, shared = adapter.checked(arguments), _for_model(adapter.checked(shared, "shared"), adapter)
        if both := arguments.keys() & shared.keys():
            raise RCCError(f"{min(both)} is in both arguments and shared; give it once")
        defaults = {name: value for name, value in adapter.default_arguments(shape).items() if name not in shared}
        return cls(_for_model(defaults | arguments, adapter), shared)

    @classmethod
    def to_decoder(cls, adapter: ModelAdapter, sections: Mapping[str, bytes], shared: Any, size: int) -> "Given":
        """Read the arguments from a file's ``sections``. Raise unless ``shared`` is what its encoder had."""
        shared = _for_model(adapter.checked(shared, "shared"), adapter)
        if "shared" in sections and not shared:
            raise RCCError("this was encoded with shared tensors, which it does not hold; give the same as shared=")
        if shared and "shared" not in sections:
            raise RCCError(f"this was encoded with no shared tensors, and {' and '.join(shared)} is given")
        if shared and _digest(shared) != sections["shared"]:
            raise RCCError(
                f"wrong shared tensors: the encoder's differ from these ({', '.join(shared)}). They must have the same "
                "names and shapes, and be equal to the bit"
            )
        others = {}
        if "tensors" in sections:
            others = outline.from_streams([sections["tensors"]], outline.most_values(size))
            if not isinstance(others, dict):
                raise outline.damaged()
        return cls(_for_model(json_arguments(sections) | others, adapter), shared)

    @property
    def values(self) -> Arguments:
        return self.arguments | self.shared

    def fitted(self, running: RunningModel, plainly: Fit, in_proportion: Fit, x: Example) -> Arguments:
        """Return the values with their tensors fitted to the padded input ``x``, by one of two functions.

        A tensor that is a fraction of the input's size may be chroma, which is padded ``in_proportion``. It may also
        be a latent of the padded input, which is not. So it is left as it is if the model takes it so.
        """
        plain, scaled = mapped(plainly, self.values), mapped(in_proportion, self.values)
        shapes = [[tensor.shape for tensor in tensors_in(values)] for values in (plain, scaled)]
        if shapes[0] == shapes[1] or running.facts.takes(running.given(plain, x).model, x):
            return plain
        return scaled

    def sections(self, adapter: ModelAdapter, size: int) -> dict[str, bytes]:
        """Return the sections of a file that tell its decoder of these. ``size`` counts the input's positions."""
        needed = adapter.needed_by_decoder(self.arguments)
        plain = {name: value for name, value in needed.items() if _survives_json(value)}
        others = {name: value for name, value in needed.items() if name not in plain}
        sections = {"arguments": json.dumps(plain, separators=(",", ":")).encode()} if plain else {}
        if others:
            if sum(tensor.numel() for tensor in tensors_in(others)) > outline.most_values(size):
                raise RCCError(f"the decoder takes the argument {' and '.join(others)}, which is too large for a file")
            sections["tensors"] = outline.to_streams(others)[0]
        if self.shared:
            sections["shared"] = _digest(self.shared)
        return sections


def divisor_of(length: int, whole: int) -> int:
    """Return by what an input's axis of length ``whole`` was divided to give ``length``, or 0 if by nothing usual."""
    if length == 1 < whole:  # it is broadcast
        return 0
    return next((divisor for divisor in _DIVISORS if length in (whole // divisor, -(-whole // divisor))), 0)


def _for_model(values: Arguments, adapter: ModelAdapter) -> Arguments:
    """Return ``values`` with copies of their tensors, on the model's device, and with floats in its dtype."""
    like = adapter.a_weight
    return mapped(lambda tensor: cast_like(tensor, like).clone(memory_format=torch.contiguous_format), values)


def _survives_json(value: Any) -> bool:
    return all(
        all(type(key) is str for key in item) if type(item) is dict else not isinstance(item, tuple | Tensor)
        for _, item in walk(value)
    )


def _digest(shared: Arguments) -> bytes:
    digest = hashlib.sha256()
    for path, item in walk(dict(sorted(shared.items()))):
        if isinstance(item, Tensor):
            values = item.cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
            digest.update(repr((path, list(item.shape))).encode())
            digest.update(values.data)
        elif not isinstance(item, dict | list | tuple):
            digest.update(repr((path, item)).encode())
    return digest.digest()[:DIGEST_BYTES]
