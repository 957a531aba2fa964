"""Any tensor to bytes, and those to the model's output."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter import (
    Arguments,
    Example,
    ModelAdapter,
    PreparedModel,
    Preparer,
    RunningModel,
    Streams,
    as_plain_tensor,
    item_of,
    or_as_release_0_3,
    padded_to,
    picture_in,
)
from torch_rcc.checkpoints.sharing import save_pretrained
from torch_rcc.codecs import picture_check
from torch_rcc.codecs.arguments import Given
from torch_rcc.codecs.fingerprint import fingerprint_of
from torch_rcc.codecs.tensor.message import DTYPES, Message, check_shape
from torch_rcc.codecs.tensor.padding import cropped, crops_of, padded_values
from torch_rcc.errors import NotFinite, RCCError, ShapeMismatch, check_integer, described, is_out_of_memory
from torch_rcc.sampling.generator import LARGEST_SEED
from torch_rcc.support.devices import cast_like
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.support.nested import mapped, replaced, tensors_in, walk

_INPUT_DTYPES = ("float32", "float64", "float16", "bfloat16", *filter(None, DTYPES))


class TensorCodec:
    """Turns any input of a model into bytes, and those into its output. Threads and forked processes may share it.

    The model comes from ``convert``, or is built from channel layers and has at least a ``forward``.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self._adapter = model, ModelAdapter(model, "code tensors")
        self._adapter.check_writes_files()
        self._preparer = Preparer(self._adapter)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model,)

    def save_pretrained(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write ``model.safetensors`` and a model card into ``folder``, which ``hf upload`` can then share.

        ``load_model`` takes the folder. ``overwrite`` replaces the weights. A ``README.md`` that is there always stays.
        """
        save_pretrained(self._model, folder, overwrite, codes_pictures=False)

    @property
    def model(self) -> nn.Module:
        return self._model

    @without_inherited_threads()
    def encode(
        self,
        x: Tensor,
        arguments: Mapping[str, Any] | None = None,
        shared: Mapping[str, Any] | None = None,
        *,
        quality: float | None = None,
        seed: int = 0,
    ) -> bytes:
        """Encode a whole batch as one message, which records its shape.

        Args:
            x: Of shape ``(batch, ...)``, in any range. Where the output is as long as the input, any length works.
            arguments: Further arguments of the model's methods. The message holds what the decoder needs of them.
            shared: Further arguments that the decoder has too, equal to the bit. They are never stored.
            quality: As for ``ImageCodec.encode``.
            seed: Picks the sample. Messages that will be averaged need different ones.
        """
        x, seed = as_plain_tensor(x, "x", _INPUT_DTYPES), check_integer("seed", seed, 0, LARGEST_SEED)
        check_shape(tuple(x.shape))
        adapter = self._in_full_precision()
        x, rate = cast_like(x, adapter.a_weight), adapter.rates.choose(quality)
        if not x.isfinite().all():
            raise RCCError("x holds NaN or infinity; it must be finite")
        given, example = Given.to_encoder(adapter, arguments, shared, tuple(x.shape)), Example.like(x)
        settings = {"quality": rate.channel_quality, "seed": seed}
        with adapter.running(given.values, given.shared.keys(), example, **settings) as running:
            padded, own = padded_to(x, _padded_shape(running, example)), fingerprint_of(adapter)
            running.verify(own, for_any_tensor=True)
            values = padded_values(running, given, example.shape, Example.like(padded))
            items = _compress_items(running, values, padded, rate.quality)
            most = max(len(streams.parts) for streams in items)
            message = Message(
                fingerprint=own,
                shape=example.shape,
                padded_shape=tuple(padded.shape),
                dtype=str(example.dtype).removeprefix("torch.") if example.dtype else None,
                quality=rate.quality if adapter.takes_quality else 0,
                items=[streams.parts + [b""] * (most - len(streams.parts)) for streams in items],
                is_outlined=items[0].is_outlined,
                sections=given.sections(adapter, x.numel()),
            )
            if running.facts.needs_check():
                output = cropped(_decompress(running, values, message), message)
                self._in_own_precision(output)
                message.sections.update(_check_of(running, output, message))
        return message.pack()

    @without_inherited_threads()
    def decode(self, data: bytes, shared: Mapping[str, Any] | None = None) -> Any:
        """Return what the model's ``forward`` returns, in its structure, with any further results of ``decompress``.

        It is clamped only if ``forward`` clamps. What a decoder cannot know, such as the likelihoods, is left out of a
        dict, and is None in a tuple. An output that is not finite raises ``RCCError``.
        """
        message, adapter = Message.unpack(data), self._in_full_precision()
        if message.fingerprint != (own := fingerprint_of(adapter)):
            raise RCCError(
                f"wrong model: this was encoded by model {message.fingerprint.hex()}, and this is {own.hex()}; decode "
                "it with the model that encoded it"
            )
        if adapter.takes_quality and not adapter.rates.has(message.quality):
            raise RCCError(f"the message is damaged: this model has no quality {message.quality}")
        example = Example(message.shape, _dtype_of(message))
        given = Given.to_decoder(adapter, message.sections, shared, example.size)
        stored = adapter.arguments_in(Streams(message.items[0], message.is_outlined), example.size)
        unknown = adapter.default_arguments(message.padded_shape) | stored
        crops = crops_of({name: value for name, value in unknown.items() if name not in given.values}, message)
        arguments = adapter.default_arguments(message.shape) | cropped(stored, message, crops) | given.values

        def decoded() -> Any:
            with adapter.running(arguments, given.shared.keys(), example) as running, adapter.decoding():
                values = padded_values(running, given, message.shape, example._replace(shape=message.padded_shape))
                output = _decompress(running, values, message)
            if "check" in message.sections:
                main = picture_in(cropped(output, message), len(message.shape))
                picture_check.verify_tensor(main, message.sections["check"])
            pairs = zip(tensors_in(values), tensors_in(given.values), strict=True)
            own_crops = {padded.shape: tensor.shape for padded, tensor in pairs if padded.shape != tensor.shape}
            return cropped(output, message, {**crops, **own_crops})

        return self._in_own_precision(or_as_release_0_3(decoded))

    def _in_own_precision(self, output: Any) -> Any:
        """Return ``output`` in the model's dtype. Raise if it is then not finite."""
        like = self._adapter.a_weight
        cast = mapped(lambda tensor: cast_like(tensor, like), output)
        if not all(tensor.isfinite().all() for tensor in tensors_in(cast)):
            if all(tensor.isfinite().all() for tensor in tensors_in(output)):
                raise NotFinite(f"the model's output is too large for {like.dtype}; code with model.float()")
            raise NotFinite("the model's output holds NaN or infinity")
        return cast

    def _in_full_precision(self) -> PreparedModel:
        """Return the adapter to code with. A model in half precision runs as a float32 copy."""
        return self._preparer.prepared(in_float32=self._adapter.a_weight.dtype != torch.float64)


def _padded_shape(running: RunningModel, x: Example) -> tuple[int, ...]:
    """Return the shape in which the model takes ``x``. Only an axis that can be cropped again is padded."""
    if len(x.shape) != len(running.facts.smallest().layout):
        raise _wrong_shape(running, x.shape, "it has another number of axes")
    kept = {axis: lengths for axis, lengths in running.facts.lengths().items() if lengths.is_kept}
    shape = tuple(kept[axis].at_least(length) if axis in kept else length for axis, length in enumerate(x.shape))
    check_shape(shape)
    return shape


def _dtype_of(message: Message) -> torch.dtype | None:
    return getattr(torch, message.dtype) if message.dtype else None


def _compress_items(running: RunningModel, values: Arguments, x: Tensor, quality: float) -> list[Streams]:
    """Return the streams of the whole batch, or those of each item. The model is called once if it can be."""
    if len(x) == 1 or running.takes_whole_batches:
        return _compress(running.given(values, Example.like(x)), x.clone(), quality)
    if running.codes_batches():
        with suppress(RCCError, MemoryError, torch.OutOfMemoryError):  # then each item is tried alone
            return _compress(running.given(values, Example.like(x)), x.clone(), quality, len(x))
    parts = zip(_parts(running, values, Example.like(x)), x.split(1), strict=True)
    return [_compress(part.as_parts([number]), item.clone(), quality)[0] for number, (part, item) in enumerate(parts)]


def _compress(running: RunningModel, x: Tensor, quality: float, count: int = 1) -> list[Streams]:
    try:
        return running.compress(x, quality, count)
    except Exception as error:  # a model may raise anything on a size that it cannot take
        if is_out_of_memory(error) or (isinstance(error, RCCError) and not isinstance(error, ShapeMismatch)):
            raise
        raise _wrong_shape(running, tuple(x.shape), described(error.__cause__ or error)) from error


def _joined(outputs: list[Any]) -> Any:
    """Return the outputs of a batch's items as one. What has no batch axis is left out."""
    items = [dict(walk(output)) for output in outputs]

    def joined(path: tuple[Any, ...], item: Any) -> Tensor | None:
        parts: list[Any] = [each.get(path) for each in items]
        is_batch = all(isinstance(part, Tensor) and part.ndim and part.shape[1:] == item.shape[1:] for part in parts)
        return torch.cat(parts) if is_batch else None

    return replaced(outputs[0], joined)


def _wrong_shape(running: RunningModel, shape: tuple[int, ...], cause: str) -> RCCError:
    """Return the error for a failure on ``shape``. It lists the shapes that worked only if this is not among them."""
    smallest, rules = running.facts.smallest().shape(), running.facts.lengths()
    is_allowed = len(shape) == len(smallest) and all(
        rules[axis].at_least(length) == length if axis in rules else axis == 0 or length == smallest[axis]
        for axis, length in enumerate(shape)
    )
    allowed = "".join(f"; axis {axis} may be {lengths}" for axis, lengths in rules.items())
    advice = "" if is_allowed else f". It takes the shape {smallest}{allowed}"
    return RCCError(f"the model fails on the shape {shape} ({cause}){advice}")


def _check_of(running: RunningModel, decoded: Any, message: Message) -> dict[str, bytes]:
    """Return the section by which another decoder tells that it has the same output as ``decoded``."""
    output = picture_in(decoded, len(message.shape))
    for axis, lengths in running.facts.lengths().items():
        if lengths.is_kept and output.shape[axis] != message.shape[axis]:
            given, returned = message.padded_shape[axis], output.shape[axis]
            raise RCCError(
                f"the model returns {returned:,} values on axis {axis} for an input of {given:,}, which is "
                f"{abs(given - returned):,} too {'few' if returned < given else 'many'}, though it returns other "
                "lengths whole. Mend the model's own padding or cropping, or pad the input to a length that it returns"
            )
    # Whole numbers, such as a class, may differ between machines.
    return {"check": picture_check.check_of_tensor(output)} if output.is_floating_point() else {}


def _parts(running: RunningModel, values: Arguments, padded: Example) -> list[RunningModel]:
    """Return a model for each item of the batch, with its share of the given ``values``."""
    batch, one = padded.shape[0], padded._replace(shape=(1, *padded.shape[1:]))
    return [running.given(item_of(values, slice(item, item + 1), batch), one) for item in range(batch)]


def _decompress(running: RunningModel, values: Arguments, message: Message) -> Any:
    """Return the model's output, which is still padded."""
    padded = Example(message.padded_shape, _dtype_of(message))
    items = [Streams(streams, message.is_outlined) for streams in message.items]
    if len(items) == 1:
        return running.given(values, padded).decompress(items, message.quality, padded)
    if running.codes_batches():
        with suppress(RCCError, MemoryError):  # then each item is tried alone
            return running.given(values, padded).decompress(items, message.quality, padded)
    parts, one = _parts(running, values, padded), padded._replace(shape=(1, *padded.shape[1:]))
    return _joined([part.decompress([item], message.quality, one) for part, item in zip(parts, items, strict=True)])
