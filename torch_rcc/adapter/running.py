"""Running a model by whichever route it takes."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rcc.adapter import calling
from torch_rcc.adapter import streams as stored
from torch_rcc.adapter.batches import joined_results, keeps_items_apart, split_result
from torch_rcc.adapter.calling import outline
from torch_rcc.adapter.calling.fitting import Example, fitted_to, has_tensors, set_arguments
from torch_rcc.adapter.calling.methods import round_trip, whole_output
from torch_rcc.adapter.calling.protocol import arguments_of, is_all_ours
from torch_rcc.adapter.calling.side_information import trimmed
from torch_rcc.adapter.clamps import SkippedClamps
from torch_rcc.adapter.compiled import Compilers, compile_transforms
from torch_rcc.adapter.facts import ModelFacts
from torch_rcc.adapter.forward_codec.derivation import Derivation
from torch_rcc.adapter.routes import Route
from torch_rcc.adapter.scoring import scored_forward
from torch_rcc.adapter.streams import Streams
from torch_rcc.adapter.verification import Originals, Verification
from torch_rcc.channels.layer import coding_layers, is_portable
from torch_rcc.errors import RCCError, reporting_failure_as
from torch_rcc.support.copies import isolated_copy, private_copy
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.nested import fields_of, replaced, strings_in, with_fields

Size = tuple[int, ...]  # a height and a width


class CodedPicture(NamedTuple):
    """A tile's streams. If the model's own code could make another decoder differ, also the decoded picture."""

    streams: Streams
    picture: Tensor | None


class RunningModel:
    """Runs ``model``, a private copy in ``eval()`` mode. Only ``ModelAdapter.running`` makes one.

    A picture's streams have the layout of released files, and its output is as ``decompress`` gives it. Any other
    tensor decodes to what ``forward`` returns.

    Args:
        shared: The names of the model's arguments that the decoder has too.
        originals: Each makes a deep copy of the user's model, in the precision that codes and then in any other.
        compilers: Of the user's compiled transforms. Trials on small inputs run without them.
    """

    def __init__(
        self, model: Any, facts: ModelFacts, shared: Collection[str], originals: Originals, compilers: Compilers
    ) -> None:
        self.model, self.facts, self._shared, self._originals = model, facts, shared, originals
        self._compilers = compilers

    def verify(self, fingerprint: bytes, for_any_tensor: bool) -> None:
        """Raise unless the decoder gives what the user's own code does. Each ``fingerprint`` is tried once."""
        key = f"verified for {'tensors' if for_any_tensor else 'pictures'}"
        if self.facts.known.get(key) != fingerprint and not is_all_ours(self.model):
            self.facts.unused_parts()  # its refusals are the more particular
            Verification(self.model, self.facts, self._originals, for_any_tensor).run()
            self.facts.known[key] = fingerprint

    def given(self, arguments: Mapping[str, Any], example: Example | None = None) -> "RunningModel":
        """Return one with its own state and exactly these ``arguments``, which go with an input like ``example``."""
        if self.facts.route is Route.OUR_ARCHITECTURE:
            return self
        other = copy(self)
        other.model = private_copy(self.model)
        set_arguments(other.model, arguments, example)
        return other

    def as_parts(self, numbers: Sequence[int]) -> "RunningModel":
        """Give each batch item the noise of the tile of its number, which no other tile has under any seed."""
        for layer in coding_layers(self.model):
            layer.parts = numbers
        return self

    def codes_batches(self) -> bool:
        """Tell whether several inputs can be coded in one call, such that each decodes alone.

        Priors in float32 would depend on the batch in their last bits. A tensor argument goes with one input.
        """
        model, known = self.model, self.facts.known
        if not (coding_layers(model) and is_portable(model)) or self._shared or has_tensors(arguments_of(model)):
            return False
        if is_all_ours(model):
            return True
        if "codes batches" not in known:
            quality = self.facts.as_arguments()

            def compress(copy: Any, x: Tensor) -> Any:
                return self._trimmed(calling.compress(copy, x, *quality), self.facts.unused_parts())

            with OwnGenerator(0):
                examples = self.facts.smallest().unlike_examples(model)
                known["codes batches"] = keeps_items_apart(
                    model, examples, compress, lambda copy, coded: whole_output(copy, coded, *quality)
                )
        return known["codes batches"]

    @property
    def takes_whole_batches(self) -> bool:
        """Whether a batch is one message. Many a ``compress`` takes one item alone."""
        return self.facts.route.is_derived or self.facts.smallest().shape()[0] != 1

    def scored(self, x: Tensor, quality: float) -> Mapping[str, Any]:
        """Return the output of ``forward``, with ``x_hat`` and ``likelihoods``."""
        with reporting_failure_as("the model's forward fails"):
            output = scored_forward(self.model, x, *self.facts.as_arguments(quality))
        if not isinstance(output, Mapping) or not {"x_hat", "likelihoods"} <= output.keys():
            raise RCCError('the model\'s forward does not return "x_hat" and "likelihoods", so it gives no estimate')
        return output

    def size_and_picture(self, x: Tensor) -> tuple[int, Tensor]:
        """Code ``x`` with the stored arguments. Return the bytes of its bare strings, and the decoded picture."""
        coded, picture = round_trip(fitted_to(self.model, x), x)
        return sum(map(len, strings_in(coded))), picture

    def compress_pictures(self, x: Tensor, qualities: Sequence[float], sizes: Sequence[Size]) -> list[CodedPicture]:
        """Code tiles of these ``sizes``, which are padded to the batch ``x``. More than one needs ``codes_batches``."""
        needs_check, unused = self.facts.needs_check(), self.facts.unused_parts()
        pictures: list[Tensor | None] = [None] * len(x)
        with reporting_failure_as(f"the model fails on a picture of {sizes[0][1]} x {sizes[0][0]}"):
            if self.facts.route.is_derived:
                coded = self._derivation(for_any_tensor=False).compress(x, {})
            elif needs_check and len(x) == 1:
                coded, pictures[0] = round_trip(self._compiled(), x)
            else:
                coded = calling.compress(self._compiled(), x, *self._quality_arguments(qualities))
            results = _items_of(self._trimmed(coded, unused), len(x))
            if needs_check and pictures[0] is None:  # each alone, which also shows that it needs no other
                pictures = [calling.decompress(self._compiled(isolated_copy(self.model)), each) for each in results]
        return [
            CodedPicture(stored.picture_streams(result, self.facts, *size), picture)
            for result, size, picture in zip(results, sizes, pictures, strict=True)
        ]

    def decompress_pictures(
        self, tiles: Sequence[Streams], qualities: Sequence[float], sizes: Sequence[Size]
    ) -> Tensor:
        """Return the padded pictures of tiles, as a batch."""
        if self.facts.route is Route.OUR_ARCHITECTURE and any(streams.is_outlined for streams in tiles):
            raise outline.damaged()
        with reporting_failure_as(f"the file's {len(tiles[0].parts)} streams do not fit the model"):
            pairs = zip(tiles, sizes, strict=True)
            coded = _as_one([stored.from_picture_streams(streams, self.facts, *size) for streams, size in pairs])
            return calling.decompress(self._compiled(), coded, *self._quality_arguments(qualities))

    def compress(self, x: Tensor, quality: float, count: int = 1) -> list[Streams]:
        """Code any input that the model takes, whole or as ``count`` items. The model's own errors pass through."""
        if self.facts.route.is_derived:
            coded = self._derivation(for_any_tensor=True).compress(x, {})
        else:
            unused = self.facts.unused_parts()
            coded = self._trimmed(calling.compress(self._compiled(), x, *self.facts.as_arguments(quality)), unused)
        return [stored.tensor_streams(each, self.facts, x.numel() // count) for each in _items_of(coded, count)]

    def decompress(self, items: Sequence[Streams], quality: float, x: Example) -> Any:
        """Return what ``forward`` returns for an input like ``x``, as far as a decoder can know it."""
        with reporting_failure_as(f"the message's {len(items[0].parts)} streams do not fit the model"):
            coded = _as_one([stored.from_tensor_streams(each, self.facts, x.size // len(items)) for each in items])
            if self.facts.route.is_derived:
                return self._derivation(for_any_tensor=True).decompress(coded, x)
            if (usual := self.facts.forward_example()) is None:
                return whole_output(self._compiled(), coded, *self.facts.as_arguments(quality))
            with SkippedClamps(x.shape, self.facts.kept_clamps()):
                output = whole_output(self._compiled(), coded, *self.facts.as_arguments(quality))
            return _in_the_form_of(usual, output, x.shape)

    def _compiled(self, model: Any = None) -> Any:
        """Return ``model``, or else the running copy, with its transforms compiled if the user's are."""
        model = self.model if model is None else model
        compile_transforms(model, self._compilers)
        return model

    def _quality_arguments(self, qualities: Sequence[float]) -> tuple[Any, ...]:
        if len(set(qualities)) == 1:
            return self.facts.as_arguments(qualities[0])
        is_whole = all(isinstance(quality, int) for quality in qualities)
        return self.facts.as_arguments(torch.tensor(qualities, dtype=torch.int64 if is_whole else torch.float64))

    def _trimmed(self, coded: Any, unused: Collection[Any]) -> Any:
        if self.facts.route is Route.OUR_ARCHITECTURE:
            return {name: coded[name] for name in ("strings", "shape")}
        return trimmed(self.model, coded, unused)

    def _derivation(self, for_any_tensor: bool) -> Derivation:
        arguments = arguments_of(self.model).items()
        in_the_file = {name for name, value in arguments if has_tensors(value) and not isinstance(value, Tensor)}
        return Derivation(self.model, self.model.forward_facts, {*self._shared, *in_the_file}, for_any_tensor)


def _items_of(coded: Any, count: int) -> list[Any]:
    return [coded] if count == 1 else split_result(coded, count)


def _as_one(results: list[Any]) -> Any:
    return results[0] if len(results) == 1 else joined_results(results)


def _in_the_form_of(usual: Any, decoded: Any, shape: Sequence[int]) -> Any:
    """Return all that ``decompress`` has returned, in the structure of ``usual``, which is a result of ``forward``.

    The picture, and each part that has a name in both, go where ``forward`` has them. A dict takes the other parts
    under their names or positions. A tuple takes them in its last free places, and grows if it has too few.
    """
    main = calling.picture_in(usual, len(shape))
    picture = calling.picture_in(decoded, main.ndim)
    parts = fields_of(decoded) or dict(enumerate(decoded) if isinstance(decoded, tuple | list) else ())
    others = {key: part for key, part in parts.items() if part is not picture and part is not None}
    result = replaced(usual, lambda path, item: picture if item is main else None)
    if isinstance(result, dict):
        return result | {key: part for key, part in others.items() if key not in result}
    others = {key: part for key, part in others.items() if has_tensors(part)}  # a timing is not worth another form
    if not others:
        return result
    if isinstance(result, Tensor):
        return decoded
    fields = fields_of(result) or dict(enumerate(result))
    for name in [name for name in others if isinstance(name, str) and name in fields and fields[name] is None]:
        fields[name] = others.pop(name)
    rest, free = list(others.values()), [key for key, item in fields.items() if item is None]
    if fields_of(result) is None:
        free += range(len(fields), len(fields) + len(rest) - len(free))
    elif len(rest) > len(free):  # a record's class cannot grow
        return decoded
    return with_fields(result, fields | dict(zip(free[len(free) - len(rest) :], rest, strict=True)))
