"""A string that is sent in packets decodes pass by pass, as its bytes arrive."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rcc as rcc
from tests.helpers import latents

CHANNELS = {
    **{method: rcc.GaussianChannel(method=method) for method in ("dither", "orc", "hybrid", "trellis")},
    "gated": rcc.GatedChannel(1),
    "uniform": rcc.UniformChannel(),
    "uniform orc": rcc.UniformChannel("orc"),
    "soft rounding": rcc.UniformChannel(sharpness=3.3),
    "posterior trellis": rcc.PosteriorChannel("trellis"),
    "posterior orc": rcc.PosteriorChannel("orc"),
    "posterior hybrid": rcc.PosteriorChannel("hybrid", max_scale=0.5),
}
Y, SCALES = (each.reshape(2, -1) for each in latents(1200))
PASSES = [(Y[:, start:stop], SCALES[:, start:stop]) for start, stop in pairwise([0, 200, 203, 203, 350, 600])]


def send(name, sender, y, scales):
    if "posterior" in name:
        return sender.send(y.tanh(), scales.clamp(0.1, 0.5), 0 * y, 0 * y + 1)
    return sender.send(y, scales)


def receive(name, receiver, scales):
    return receiver.receive(scales, 0 * scales, 0 * scales + 1) if "posterior" in name else receiver.receive(scales)


def in_packets(name):
    """Return each pass's sample, and its packets followed by the last ones."""
    sender = CHANNELS[name].sender(seed=3)
    samples, packets = zip(*((send(name, sender, *each), sender.flush()) for each in PASSES), strict=True)
    return samples, [*packets, sender.finish()]


def joined(packets):
    return [b"".join(parts) for parts in zip(*packets, strict=True)]


@pytest.mark.parametrize("name", CHANNELS)
def test_each_pass_decodes_when_its_packet_arrives_and_not_before(name):
    samples, packets = in_packets(name)
    receiver = CHANNELS[name].receiver(packets[0])
    for number, (z, (_, scales)) in enumerate(zip(samples, PASSES, strict=True)):
        if number:
            if z.numel():
                with pytest.raises(rcc.IncompleteStringError, match="feed the receiver"):
                    receive(name, receiver, scales)
            receiver.feed(packets[number])
        assert torch.equal(receive(name, receiver, scales), z)
    with pytest.raises(rcc.IncompleteStringError):
        receiver.finish()
    receiver.feed(packets[-1])
    receiver.finish()


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANNELS)
def test_packets_change_no_sample_and_join_into_a_string(name):
    samples, packets = in_packets(name)
    sender, receiver = CHANNELS[name].sender(seed=3), CHANNELS[name].receiver(joined(packets))
    for z, (y, scales) in zip(samples, PASSES, strict=True):
        assert torch.equal(send(name, sender, y, scales), z)
        assert torch.equal(receive(name, receiver, scales), z)
    receiver.finish()


@pytest.mark.parametrize("name", ["trellis", "hybrid", "gated", "posterior trellis"])
@pytest.mark.parametrize("is_flushed", [True, False])
def test_bytes_may_arrive_one_by_one_from_the_very_first(name, is_flushed):
    samples, packets = in_packets(name)
    if not is_flushed and name != "hybrid":  # whose whole strings are of version 1
        sender = CHANNELS[name].sender(seed=3)
        packets = [[send(name, sender, *each) for each in PASSES] and sender.finish()]
    strings, receiver, fed = joined(packets), CHANNELS[name].receiver([b"", b""]), 0
    for z, (_, scales) in zip(samples, PASSES, strict=True):
        while True:
            try:
                assert torch.equal(receive(name, receiver, scales), z)
                break
            except rcc.IncompleteStringError:
                assert fed < max(map(len, strings))
                receiver.feed([string[fed : fed + 1] for string in strings])
                fed += 1
    receiver.feed([string[fed:] for string in strings])
    receiver.finish()


def test_a_packet_costs_about_a_byte_at_most():
    scales, senders = torch.full((1, 500), 0.3), [CHANNELS["trellis"].sender() for _ in range(2)]
    size = 0
    for _ in range(100):
        y = scales * torch.randn_like(scales)
        senders[0].send(y, scales), senders[1].send(y, scales)
        size += len(senders[0].flush()[0])
    assert 0 < 8 * (size + len(senders[0].finish()[0]) - len(senders[1].finish()[0])) < 100 * 7


@pytest.mark.parametrize("name", ["trellis", "dither"])
def test_flush_and_finish_may_be_called_at_any_time(name):
    sender = CHANNELS[name].sender()
    assert sender.flush() == []
    first = sender.send(*PASSES[0])
    assert sender.finish() == sender.finish()
    packets = [sender.flush(), sender.flush()]
    assert packets[1] == [b"", b""]
    later = [sender.send(*PASSES[3]), sender.finish() and sender.send(*PASSES[4])]
    receiver = CHANNELS[name].receiver([])
    receiver.feed(joined([*packets, sender.finish()]))
    for z, number in zip([first, *later], (0, 3, 4), strict=True):
        assert torch.equal(receiver.receive(PASSES[number][1]), z)
    receiver.finish()


@pytest.mark.parametrize("name", ["trellis", "gated"])
def test_a_sender_goes_on_after_it_has_refused_a_pass(name):
    sender, (y, scales) = CHANNELS[name].sender(), (each[:1] for each in PASSES[0])
    first = sender.send(y, scales)
    with pytest.raises(rcc.RCCError, match="can be coded"):
        sender.send(y + 1e12, scales)
    second, receiver = sender.send(y, scales), CHANNELS[name].receiver(sender.finish())
    assert torch.equal(receiver.receive(scales), first)
    assert torch.equal(receiver.receive(scales), second)
    receiver.finish()


def test_wrong_packets_are_named():
    packets = in_packets("trellis")[1]
    receiver = CHANNELS["trellis"].receiver(packets[0])
    with pytest.raises(rcc.RCCError, match="1 packets for 2 strings"):
        receiver.feed(packets[1][:1])
    with pytest.raises(rcc.RCCError, match="is bytes, not int"):
        receiver.feed(packets[1][0])
    with pytest.raises(rcc.RCCError, match="not sent in packets"):
        CHANNELS["dither"].receiver(CHANNELS["dither"].compress(Y, SCALES)).feed([b"1", b"2"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trellis", "dither"])
@given(place=st.integers(0, 10**4), bit=st.integers(0, 7), is_lost=st.booleans())
def test_a_lost_or_damaged_packet_is_noticed_by_the_end(name, place, bit, is_lost):
    packets = in_packets(name)[1]
    if is_lost:
        del packets[place % len(packets)]
    strings = [bytearray(string) for string in joined(packets)]
    strings[0][place % len(strings[0])] ^= (not is_lost) << bit
    with pytest.raises(rcc.RCCError, match=r"channel string|written by a"):
        receiver = CHANNELS[name].receiver(strings)
        for _, scales in PASSES:
            receiver.receive(scales)
        receiver.finish()
