"""The state of one call of a model's ``compress`` or ``decompress``."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcc.adapter.calling.precision import Suspendable
from torch_rcc.channels import Channel
from torch_rcc.channels.channel import Receiver
from torch_rcc.errors import ModelRefused
from torch_rcc.plugin.base import floored
from torch_rcc.plugin.interception.transport import SentPass, Transport, TransportWriter
from torch_rcc.support.devices import portable
from torch_rcc.support.torch_internals import storage_key

_FIRST_NUMBER = 1 << 12  # past any index into a table of scales, so that those are told apart

# The ``CodingCall`` or ``ForwardCall`` under way in this thread, or None.
CURRENT: ContextVar[Any] = ContextVar("torch_rcc_call", default=None)


@contextmanager
def as_current(call: Any) -> Iterator[None]:
    """Make ``call`` the value of ``CURRENT`` for a ``with`` block."""
    token = CURRENT.set(call)
    try:
        yield
    finally:
        CURRENT.reset(token)


@dataclass
class CodingPass:
    """The scales of one call of ``build_indexes``, numbered from ``first``, and what was sent under them."""

    channel: Channel
    scales: Tensor
    first: int
    residuals: Tensor | None = None
    sample: Tensor | None = None
    strings: list[bytes] | None = None


class TransportReader:
    """Receives passes from one string per batch item. Strings that the transport wrote itself are not decoded again."""

    def __init__(self, call: "CodingCall", channel: Channel, strings: Sequence[bytes]) -> None:
        self.channel, known = channel, call.transport.recall(strings, channel)
        self._known: Iterator[SentPass] | None = None if known is None else iter(known)
        if known is None:
            self._receiver = channel.receiver(strings)
            call.receivers.append(self._receiver)

    def receive(
        self, scales: Tensor, means: Tensor | None = None, cdf_tables: Any = None, pass_number: int | None = None
    ) -> Tensor:
        if self._known is not None:
            return next(self._known).sample
        return self._receiver.receive(scales, means, cdf_tables, pass_number)


class CodingCall(Suspendable):
    """The state of one call of ``compress`` or ``decompress``. It codes *residuals*: latents less their means.

    Attributes:
        is_portable: Whether priors and samples are float64.
        priors: The scales of every pass so far, and its means where the model shows them.
        residuals: The residuals that were sent under those priors.
        bottlenecks: Each entropy bottleneck that has coded, with its input and its strings.
        received: Counts the passes that have been read, of hyper-latents too.
    """

    def __init__(self, transport: Transport, is_portable: bool, is_encoding: bool) -> None:
        self.transport, self.is_portable, self.is_encoding = transport, is_portable, is_encoding
        self.passes: list[CodingPass] = []
        self.receivers: list[Receiver] = []
        self.priors: list[tuple[Tensor, Tensor | None]] = []
        self.residuals: list[Tensor] = []
        self.bottlenecks: list[tuple[object, Tensor, list[bytes]]] = []
        self.received = 0
        self._samples: dict[int, Tensor] = {}
        self._shared_writer: TransportWriter | None = None
        self._unwritten = 0
        self._waiting: tuple[Tensor, Tensor] | None = None

    def prepared(self, x: Tensor) -> Tensor:
        """Return ``x`` in float64 if this call is portable, and otherwise unchanged."""
        return portable(x) if self.is_portable else x

    def handed_out(self, sample: Tensor) -> Tensor:
        """Return a copy of ``sample`` that the model may change, and record it so that casts and roundings skip it."""
        copy = sample.clone(memory_format=torch.contiguous_format)
        self._samples[storage_key(copy)] = copy
        return copy

    def is_sample(self, x: object) -> bool:
        return isinstance(x, Tensor) and storage_key(x) in self._samples

    def add_pass(self, channel: Channel, scales: Tensor) -> Tensor:
        """Add a pass, and return a unique index for each of its scales.

        However the model then slices and reorders the indexes, each still identifies its scale.
        """
        first = self.passes[-1].first + self.passes[-1].scales.numel() if self.passes else _FIRST_NUMBER
        self.passes.append(CodingPass(channel, self.prepared(scales), first))
        if self._waiting is not None:
            (residuals, placeholder), self._waiting = self._waiting, None
            placeholder.copy_(self.symbols(residuals))
        return torch.arange(first, first + scales.numel(), dtype=torch.int32, device=scales.device).view(scales.shape)

    def pass_of(self, numbers: Tensor) -> CodingPass:
        """Return the pass to which these indexes from ``number`` belong."""
        least, most = (int(bound) for bound in numbers.aminmax())
        place = bisect_right(self.passes, least, key=lambda step: step.first) - 1
        if place < 0 or most >= self.passes[place].first + self.passes[place].scales.numel():
            raise ModelRefused("it codes with indexes that do not come from one call of build_indexes")
        return self.passes[place]

    def scales_of(self, numbers: Tensor) -> Tensor:
        step = self.pass_of(numbers)
        return step.scales.take(numbers.to(step.scales.device).long() - step.first)

    def unsent_pass(self, residuals: Tensor) -> CodingPass | None:
        """Return the last pass if it is not yet sent and has as many elements as ``residuals``, and otherwise None."""
        fits = self.passes and self.passes[-1].sample is None and self.passes[-1].scales.numel() == residuals.numel()
        return self.passes[-1] if fits else None

    def already_sent(self, residuals: Tensor) -> Tensor | None:
        """Return the sample of ``residuals`` if one of the last two passes sent them, and otherwise None."""
        for step in self.passes[-2:]:
            if step.residuals is None or step.sample is None or step.residuals.shape != residuals.shape:
                continue
            if torch.allclose(step.residuals, residuals.to(step.residuals), atol=1e-6):
                return self.handed_out(step.sample)
        return None

    def start_pass(self, scales: Tensor, means: Tensor | None = None) -> int:
        """Record the prior of the next pass, and return its number."""
        self.priors.append((scales, means))
        return len(self.priors) - 1

    def send(self, writer: TransportWriter, residuals: Tensor, scales: Tensor, pass_number: int) -> Tensor:
        scales = floored(scales)
        self.residuals.append(residuals)
        z = writer.send(residuals, scales, pass_number=pass_number)
        if self.transport.likelihoods is not None:
            self.transport.likelihoods.append(
                (False, writer.channel.likelihoods(residuals, z, scales, None, pass_number))
            )
        return z

    def send_alone(self, step: CodingPass, residuals: Tensor, scales: Tensor, means: Tensor | None) -> Tensor:
        """Send a pass in strings of its own, as an entropy model's ``compress`` does."""
        writer = TransportWriter(self.transport, step.channel)
        step.residuals, step.sample = residuals, self.send(writer, residuals, scales, self.start_pass(scales, means))
        step.strings = writer.finish()
        return step.sample

    def symbols(self, residuals: Tensor) -> Tensor:
        """Send a pass whose sample the model will give to a rANS encoder, which has one string for the whole batch."""
        residuals = self.prepared(residuals)
        if (step := self.unsent_pass(residuals)) is None:
            # Its scales are still to come. If the model reads the sample before they do, the NaN shows it.
            self._waiting = residuals, self.handed_out(torch.full_like(residuals, torch.nan))
            return self._waiting[1]
        writer = self._shared_writer = self._shared_writer or TransportWriter(self.transport, step.channel)
        number = self.start_pass(step.scales)
        pairs = zip(batch_items(residuals.reshape(step.scales.shape)), batch_items(step.scales), strict=True)
        sample = torch.cat([self.send(writer, *pair, number) for pair in pairs]).view(residuals.shape)
        step.residuals, step.sample = residuals, sample
        self._unwritten += sample.numel()
        return self.handed_out(sample)

    def flush(self, count: int) -> bytes:
        """Return the string of the passes since the last one, which the model says hold ``count`` symbols."""
        if self._shared_writer is None or count != self._unwritten:
            raise ModelRefused(
                f"it writes {count} symbols to a string, and quantize has given it {self._unwritten} since the last"
            )
        writer, self._shared_writer, self._unwritten = self._shared_writer, None, 0
        return writer.finish()[0]

    def finish(self) -> None:
        """Check that every rounded latent was coded, and finish every receiver."""
        if self._unwritten or self._waiting is not None:
            raise ModelRefused("it rounds latents that it does not then code under scales from build_indexes")
        for receiver in self.receivers:
            receiver.finish()


def batch_items(x: Tensor) -> Sequence[Tensor]:
    """Split ``x`` into batch items. A tensor of at most two dimensions counts as one flat item."""
    return x.split(1) if x.ndim > 2 else [x.reshape(1, -1)]
