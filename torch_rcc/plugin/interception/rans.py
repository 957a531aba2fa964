"""Stand-ins for CompressAI's rANS classes. The samples never pass through them: they only mark where strings end."""

from collections.abc import Sequence
from typing import Any

import torch
from compressai import ans
from torch import Tensor

from torch_rcc.calling import ModelRefused
from torch_rcc.plugin.base import floored
from torch_rcc.plugin.interception.call import CURRENT, CodingCall, Inlet, batch_items

_SPOT_CHECKS = 64


class BufferedEncoder:
    def __init__(self) -> None:
        self._count = 0

    def encode_with_indexes(self, symbols: Sequence[float], indexes: Sequence[int], *tables: Any) -> None:
        call: CodingCall = CURRENT.get()
        with call.aside():
            for place in range(0, len(indexes), len(indexes) // _SPOT_CHECKS | 1):
                offer = call.offer_of(torch.tensor(indexes[place]))
                sample = None if offer.sample is None else offer.sample.detach().flatten()
                if sample is None or abs(float(sample[int(indexes[place]) - offer.first]) - symbols[place]) > 1e-4:
                    raise ModelRefused("the symbols that it gives to rANS are not those that quantize gave it")
        self._count += len(symbols)

    def flush(self) -> bytes:
        count, self._count = self._count, 0
        with CURRENT.get().aside():
            return CURRENT.get().flush(count)


class Encoder:
    def encode_with_indexes(self, *arguments: Any) -> bytes:
        encoder = BufferedEncoder()
        encoder.encode_with_indexes(*arguments)
        return encoder.flush()


class Decoder:
    def set_stream(self, string: bytes) -> None:
        self._string, self._inlet = string, None

    def decode_stream(self, indexes: Sequence[int], *tables: Any) -> Tensor:
        """Return a tensor where rANS returns a list, which keeps the samples' precision and their gradient."""
        call: CodingCall = CURRENT.get()
        with call.aside():
            numbers = torch.as_tensor(indexes).long()
            offer = call.offer_of(numbers)
            if offer.sample is None:
                inlet = self._inlet = self._inlet or Inlet(call, offer.channel, [self._string])  # type: ignore[assignment]
                call.start_pass(inlet.channel, offer.scales)
                offer.sample = torch.cat([inlet.receive(floored(item)) for item in batch_items(offer.scales)])
                call.received += 1
            return call.handed_out(offer.sample.take(numbers.to(offer.sample.device) - offer.first))

    def decode_with_indexes(self, string: bytes, *arguments: Any) -> Tensor:
        self.set_stream(string)
        return self.decode_stream(*arguments)


class EntropyCoder(Encoder, Decoder):
    """For an entropy model's ``entropy_coder``."""


STAND_INS = ((ans.BufferedRansEncoder, BufferedEncoder), (ans.RansEncoder, Encoder), (ans.RansDecoder, Decoder))
