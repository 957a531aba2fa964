"""The state of one call of a model's ``compress`` or ``decompress``."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rcc.calling import ModelRefused
from torch_rcc.channels import Channel
from torch_rcc.channels.channel import Receiver
from torch_rcc.plugin.base import floored
from torch_rcc.plugin.interception.wires import Line, Sent, Wire

_FIRST_NUMBER = 1 << 12  # past any index into a table of scales, so that those are told apart

CURRENT: ContextVar[Any] = ContextVar("torch_rcc_call", default=None)


class Call:
    """While ``is_aside``, the code that runs is ours, and torch functions mean what they always do."""

    is_aside = False

    @contextmanager
    def aside(self) -> Iterator[None]:
        before, self.is_aside = self.is_aside, True
        try:
            yield
        finally:
            self.is_aside = before


@dataclass
class Offer:
    """The scales of one call of ``build_indexes``, numbered from ``first``, and what was sent under them."""

    channel: Channel
    scales: Tensor
    first: int
    residuals: Tensor | None = None
    sample: Tensor | None = None
    strings: list[bytes] | None = None


class Inlet:
    """One string per batch item, being read. Strings that the wire wrote itself are not decoded again."""

    def __init__(self, call: "CodingCall", channel: Channel, strings: Sequence[bytes]) -> None:
        self.channel, known = channel, call.wire.recall(strings)
        self._known: Iterator[Sent] | None = None if known is None else iter(known)
        if known is None:
            self._receiver = channel.receiver(strings)
            call.receivers.append(self._receiver)

    def receive(self, *prior: Any) -> Tensor:
        return self._receiver.receive(*prior) if self._known is None else next(self._known).sample


class CodingCall(Call):
    """Sends and receives *residuals*: latents less their means.

    Attributes:
        is_portable: Priors and samples are float64 on the CPU.
        priors: The scales of every pass so far, and its means where the model shows them.
        residuals: Those that were sent under them.
        bottlenecks: Each that has coded, with its input and its strings.
        received: Counts the passes that have been read, of hyper-latents too.
    """

    def __init__(self, wire: Wire, is_portable: bool, is_encoding: bool) -> None:
        self.wire, self.is_portable, self.is_encoding = wire, is_portable, is_encoding
        self.offers: list[Offer] = []
        self.receivers: list[Receiver] = []
        self.priors: list[tuple[Tensor, Tensor | None]] = []
        self.residuals: list[Tensor] = []
        self.bottlenecks: list[tuple[object, Tensor, list[bytes]]] = []
        self.received = 0
        self._passes = 0
        self._samples: dict[int, Tensor] = {}
        self._shared_line: Line | None = None
        self._unwritten = 0
        self._waiting: tuple[Tensor, Tensor] | None = None

    def prepared(self, x: Tensor) -> Tensor:
        return x.cpu().double() if self.is_portable else x

    def handed_out(self, sample: Tensor) -> Tensor:
        """Return a copy that the model may change, and remember it, since the model takes it for whole numbers."""
        copy = sample.clone(memory_format=torch.contiguous_format)
        self._samples[copy.untyped_storage()._cdata] = copy
        return copy

    def is_sample(self, x: object) -> bool:
        return isinstance(x, Tensor) and x.untyped_storage()._cdata in self._samples

    def number(self, channel: Channel, scales: Tensor) -> Tensor:
        """Return a number for each scale. However the model then cuts and orders them, they find their scales."""
        first = self.offers[-1].first + self.offers[-1].scales.numel() if self.offers else _FIRST_NUMBER
        self.offers.append(Offer(channel, self.prepared(scales), first))
        if self._waiting is not None:
            (residuals, promised), self._waiting = self._waiting, None
            promised.copy_(self.symbols(residuals))
        return torch.arange(first, first + scales.numel(), dtype=torch.int32, device=scales.device).view(scales.shape)

    def offer_of(self, numbers: Tensor) -> Offer:
        least, most = (int(bound) for bound in numbers.aminmax())
        place = bisect_right(self.offers, least, key=lambda offer: offer.first) - 1
        if place < 0 or most >= self.offers[place].first + self.offers[place].scales.numel():
            raise ModelRefused("it codes with indexes that do not come from one call of build_indexes")
        return self.offers[place]

    def scales_of(self, numbers: Tensor) -> Tensor:
        offer = self.offer_of(numbers)
        return offer.scales.take(numbers.to(offer.scales.device).long() - offer.first)

    def unsent_offer(self, residuals: Tensor) -> Offer | None:
        fits = self.offers and self.offers[-1].sample is None and self.offers[-1].scales.numel() == residuals.numel()
        return self.offers[-1] if fits else None

    def already_sent(self, residuals: Tensor) -> Tensor | None:
        """Return the sample of ``residuals``, if they are those of the last pass."""
        for offer in self.offers[-2:]:
            if offer.residuals is None or offer.sample is None or offer.residuals.shape != residuals.shape:
                continue
            if torch.allclose(offer.residuals, residuals.to(offer.residuals), atol=1e-6):
                return self.handed_out(offer.sample)
        return None

    def start_pass(self, channel: Channel, scales: Tensor, means: Tensor | None = None) -> None:
        channel.pass_number, self._passes = self._passes, self._passes + 1
        self.priors.append((scales, means))

    def send(self, line: Line, residuals: Tensor, scales: Tensor) -> Tensor:
        scales = floored(scales)
        self.residuals.append(residuals)
        z = line.send(residuals, scales)
        if self.wire.likelihoods is not None:
            self.wire.likelihoods.append((False, line.channel.likelihoods(residuals, z, scales)))
        return z

    def send_alone(self, offer: Offer, residuals: Tensor, scales: Tensor, means: Tensor | None) -> Tensor:
        """Send a pass in strings of its own, as an entropy model's ``compress`` does."""
        line = Line(self.wire, offer.channel)
        self.start_pass(offer.channel, scales, means)
        offer.residuals, offer.sample = residuals, self.send(line, residuals, scales)
        offer.strings = line.finish()
        return offer.sample

    def symbols(self, residuals: Tensor) -> Tensor:
        """Send a pass whose sample the model will give to a rANS encoder, which has one string for the whole batch."""
        residuals = self.prepared(residuals)
        if (offer := self.unsent_offer(residuals)) is None:
            # Its scales are still to come. If the model reads the sample before they do, the NaN shows it.
            self._waiting = residuals, self.handed_out(torch.full_like(residuals, torch.nan))
            return self._waiting[1]
        line = self._shared_line = self._shared_line or Line(self.wire, offer.channel)
        self.start_pass(line.channel, offer.scales)
        pairs = zip(batch_items(residuals.reshape(offer.scales.shape)), batch_items(offer.scales), strict=True)
        sample = torch.cat([self.send(line, *pair) for pair in pairs]).view(residuals.shape)
        offer.residuals, offer.sample = residuals, sample
        self._unwritten += sample.numel()
        return self.handed_out(sample)

    def flush(self, count: int) -> bytes:
        """Return the string of the passes since the last one, which the model says hold ``count`` symbols."""
        if self._shared_line is None or count != self._unwritten:
            raise ModelRefused(
                f"it writes {count} symbols to a string, and quantize has given it {self._unwritten} since the last"
            )
        line, self._shared_line, self._unwritten = self._shared_line, None, 0
        return line.finish()[0]

    def finish(self) -> None:
        if self._unwritten or self._waiting is not None:
            raise ModelRefused("it rounds latents that it does not then code under scales from build_indexes")
        for receiver in self.receivers:
            receiver.finish()


def batch_items(x: Tensor) -> Sequence[Tensor]:
    return x.split(1) if x.ndim > 2 else [x.reshape(1, -1)]
