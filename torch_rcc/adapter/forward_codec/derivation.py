"""Turning an input into CompressAI's ``strings`` and ``shape`` by a model's ``forward``, and those into its output."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_rcc.adapter.calling import picture_in
from torch_rcc.adapter.calling.arguments import Arguments, completed
from torch_rcc.adapter.calling.fitting import Example, has_tensors
from torch_rcc.adapter.calling.protocol import arguments_of
from torch_rcc.adapter.calling.side_information import are_alike
from torch_rcc.adapter.forward_codec.coder import ForwardCoder, ForwardFacts, Leak
from torch_rcc.adapter.forward_codec.rounding import ROUNDS_OTHERWISE
from torch_rcc.channels.gated import gated_channels
from torch_rcc.errors import ModelRefused, RCCError
from torch_rcc.support.devices import a_weight_of
from torch_rcc.support.nested import walk


@dataclass(frozen=True)
class Derivation:
    """The encoder and the decoder of one model.

    Attributes:
        elsewhere: The names of the model's stored arguments that reach the decoder by another way.
        for_any_tensor: Whether a batch is one message, and the receiver uses every output and not only the picture.
    """

    model: Any
    facts: ForwardFacts
    elsewhere: Collection[str] = ()
    for_any_tensor: bool = False

    def compress(self, x: Tensor, given: Arguments) -> dict[str, Any]:
        """Encode ``x``. ``given`` are arguments of ``forward``, over the stored ones.

        The result also holds what the decoder needs of them: values under ``known``, and shapes under ``unknown``.
        """
        arguments, stored = completed(self.model, "forward", [x], given), arguments_of(self.model)
        to_send = {name: value for name, value in arguments.items() if name not in self.elsewhere}
        tensors = {name: value for name, value in to_send.items() if isinstance(value, Tensor)}
        others = {
            name: value
            for name, value in to_send.items()
            if name not in tensors
            and (name not in stored or has_tensors([value, stored[name]]) or stored[name] != value)
        }
        coded: dict[str, Any] = {"strings": None, "shape": tuple(x.shape[self._first_side :])}
        if others:
            coded["known"] = others
        if not (self.facts.reads_numbers or tensors):
            with suppress(Leak):  # this input takes a path that the examples did not
                coder = self.coder()
                strings = coder.encode(x, arguments, wants_output=False, joins_batch=self.for_any_tensor)[0]
                if not coder.unknown.has_made_up:
                    return coded | {"strings": strings}
        coded["strings"], output = self.coder().encode(x, arguments, wants_output=True, joins_batch=self.for_any_tensor)
        if tensors:  # most are for the encoder alone, and then only their shapes are stored
            layouts = {name: (tuple(value.shape), value.new_empty(0)) for name, value in tensors.items()}
            with suppress(Leak):
                return self.verified(coded | {"unknown": layouts}, Example.like(x), output)
            coded["known"] = others | tensors
        return self.verified(coded, Example.like(x), output)

    def input_of(self, coded: Mapping[str, Any]) -> Example:
        """Return the shape and the dtype of the input that gave ``coded``, whose batch was not joined."""
        inputs = self.facts.inputs
        return Example(
            (len(coded["strings"][0]), inputs.planes)[: self._first_side] + tuple(coded["shape"]), inputs.dtype
        )

    @property
    def _first_side(self) -> int:
        return 2 if self.facts.inputs.template is None else 1

    def decompress(self, coded: Mapping[str, Any], x: Example) -> Any:
        """Return what ``forward`` returns for an input like ``x``, as far as a decoder can know it."""
        try:
            return self.decode_with(self.coder(), coded, x)
        except RCCError:
            # Release 0.2 sent every pass under the weights of a gate's first. The strings' checksums tell.
            if any(len(gate.pass_widths) > 1 for gate in gated_channels(self.model)):
                coder = self.coder()
                coder.numbers_passes = False
                with suppress(RCCError):
                    return self.decode_with(coder, coded, x)
            raise

    def coder(self) -> ForwardCoder:
        return ForwardCoder(self.model, self.facts)

    def decode_with(self, coder: ForwardCoder, coded: Mapping[str, Any], x: Example) -> Any:
        layouts = coded.get("unknown") or {}
        placeholders = {name: coder.unknown.add(like.new_empty(size)) for name, (size, like) in layouts.items()}
        blank = a_weight_of(self.model).new_empty(x.shape, dtype=x.dtype)
        arguments = completed(self.model, "forward", [blank], (coded.get("known") or {}) | placeholders)
        return coder.decode(coded["strings"], blank, arguments)

    def verified(self, coded: dict[str, Any], x: Example, output: Any) -> dict[str, Any]:
        """Return ``coded`` if it decodes to the encoder's ``output``, and otherwise raise ``ModelRefused``."""
        try:
            is_right = self._agree(self.decompress(coded, x), output, len(x.shape))
        except ModelRefused:
            raise
        except RCCError:  # the priors differ
            is_right = False
        if is_right:
            return coded
        if self.facts.reads_numbers:
            raise Leak("it reads a number out of a tensor, by item(), float() or an if, and through that it depends")
        if self.coder().rounds:
            raise ModelRefused(ROUNDS_OTHERWISE)
        raise ModelRefused(
            "its forward gives the decoder another picture than the encoder, so it draws random numbers or keeps "
            "state in eval() mode. Let the channel layers be its only source of noise"
        )

    def _agree(self, decoded: Any, output: Any, axes: int) -> bool:
        wanted, picture = dict(walk(output)), picture_in(decoded, axes)
        return all(
            path in wanted and are_alike(wanted[path], item)
            for path, item in walk(decoded)
            if item is picture or (self.for_any_tensor and isinstance(item, Tensor))
        )
