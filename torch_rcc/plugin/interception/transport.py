"""*Transports*, which carry samples from a model's ``compress`` to its ``decompress``, by real or simulated coding."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_rcc.channels import Channel
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.support.devices import cast_like


class SentPass(NamedTuple):
    """The sample of one pass, and the channel that it went through."""

    channel: Channel
    sample: Tensor


class Transport:
    """Carries samples in real strings. It remembers them, since many encoders decode their own strings at once.

    Attributes:
        likelihoods: If a list, each pass adds whether it is a hyper-latent, and its likelihoods.
        passes: The passes that it has written, by their joined strings.
        mixed_up: Two channels, if the second has read a string that the first wrote.
    """

    is_real = True

    def __init__(self, scored: bool = False) -> None:
        self.likelihoods: list[tuple[bool, Tensor]] | None = [] if scored else None
        self.passes: dict[bytes, list[SentPass]] = {}
        self.mixed_up: tuple[Channel, Channel] | None = None

    def next_label(self) -> bytes:
        """Return a name for the next string, for a transport that writes no real one."""
        return b"%d," % len(self.passes)

    def recall(self, strings: Sequence[bytes], reader: Channel) -> list[SentPass] | None:
        """Return the passes in ``strings`` if this transport wrote them, and otherwise None."""
        passes = self.passes.get(b"".join(strings)) if all(isinstance(part, bytes) for part in strings) else None
        if passes and passes[0].channel is not reader:
            self.mixed_up = passes[0].channel, reader
        return passes


class SimulatedTransport(Transport):
    """A transport that draws differentiable noise in place of coding, and writes only a label for each string."""

    is_real = False

    def draw(
        self, channel: Channel, y: Tensor, scales: Tensor, means: Tensor | None, pass_number: int | None
    ) -> Tensor:
        return channel.draw(y, scales, means, pass_number)


class TransportWriter:
    """Sends passes through a transport, into one string for each batch item."""

    def __init__(self, transport: Transport, channel: Channel) -> None:
        self.channel, self._transport = channel, transport
        self._sender = channel.sender() if transport.is_real else None
        if self._sender is not None:
            self._sender.part = len(transport.passes)
        self._passes: list[SentPass] = []

    def send(
        self,
        y: Tensor,
        scales: Tensor,
        means: Tensor | None = None,
        cdf_tables: Floats | None = None,
        pass_number: int | None = None,
    ) -> Tensor:
        if self._sender is not None:
            z = cast_like(self._sender.send(y, scales, means, cdf_tables, pass_number), y)
        else:
            assert isinstance(self._transport, SimulatedTransport)
            z = self._transport.draw(self.channel, y, scales, means, pass_number)
        self._passes.append(SentPass(self.channel, z))
        return z

    def finish(self) -> list[bytes]:
        strings = (
            [self._transport.next_label()] * len(self._passes[0].sample)
            if self._sender is None
            else self._sender.finish()
        )
        self._transport.passes[b"".join(strings)] = self._passes
        return strings
