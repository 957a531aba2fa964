"""What carries a model's passes from its ``compress`` to its ``decompress``: the real coder, or cheap noise."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_rcc.channels import Channel
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.sampling.generator import LARGEST_SEED


class SentPass(NamedTuple):
    channel: Channel
    sample: Tensor


class Transport:
    """Codes for real. It remembers its samples, since many encoders decode their own strings at once.

    Attributes:
        likelihoods: If a list, each pass adds whether it is a hyper-latent, and its likelihoods.
        passes: Those in the strings that it has written.
    """

    is_real = True

    def __init__(self, scored: bool = False) -> None:
        self.likelihoods: list[tuple[bool, Tensor]] | None = [] if scored else None
        self.passes: dict[bytes, list[SentPass]] = {}

    def next_label(self) -> bytes:
        """Return a name for the next string, for a transport that writes no real one."""
        return b"%d," % len(self.passes)

    def recall(self, strings: Sequence[bytes]) -> list[SentPass] | None:
        return self.passes.get(b"".join(strings)) if all(isinstance(part, bytes) for part in strings) else None


class SimulatedTransport(Transport):
    """Draws differentiable noise, and writes only a label for each string."""

    is_real = False

    def draw(self, channel: Channel, y: Tensor, scales: Tensor, means: Tensor | None) -> Tensor:
        return channel.draw(y, scales, means)


class TransportWriter:
    """One string per batch item, being written."""

    def __init__(self, transport: Transport, channel: Channel) -> None:
        self.channel, self._transport = channel, transport
        self._sender = (
            channel.sender((channel.seed + len(transport.passes)) & LARGEST_SEED) if transport.is_real else None
        )
        self._passes: list[SentPass] = []

    def send(self, y: Tensor, scales: Tensor, means: Tensor | None = None, cdf_tables: Floats | None = None) -> Tensor:
        if self._sender is not None:
            z = self._sender.send(y, scales, means, cdf_tables)
        else:
            assert isinstance(self._transport, SimulatedTransport)
            z = self._transport.draw(self.channel, y, scales, means)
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
