"""A codec prepares its model once, and still follows every change to it."""

import copy

import pytest
import torch
from torch import nn

import torch_rcc as rcc
from tests import habits, idioms
from tests.helpers import SMALL_COMPACT, grainy, small_model
from torch_rcc.adapter import prepared
from torch_rcc.codecs import fingerprint
from torch_rcc.support.checksums import checksum_of
from torch_rcc.support.devices import cast_like
from torch_rcc.support.kept import kept_copy, own_copy
from torch_rcc.zoo.compact2.model import Compact2Model

pytestmark = pytest.mark.usefixtures("model_must_run")
IMAGE = grainy(64, 64)
MODELS = {
    "ours": lambda: Compact2Model(**SMALL_COMPACT),
    "stock": lambda: rcc.convert(small_model("mbt2018-mean"), "gated"),
    "in half": lambda: rcc.convert(small_model("mbt2018-mean"), "gated").half(),
    "own methods": lambda: rcc.convert(idioms.built(idioms.Slices), method="dither"),
    "only a forward": lambda: rcc.convert(habits.OnlyForward(), "gated"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_weights_are_copied_and_hashed_once_until_they_change(name, monkeypatch):
    codec = rcc.ImageCodec(model := MODELS[name]().eval())
    data = codec.encode(IMAGE)
    with monkeypatch.context() as patch:
        patch.setattr(prepared, "kept_copy", lambda *given: pytest.fail("a weight was copied"))
        patch.setattr(fingerprint, "_parts", lambda *given: pytest.fail("the weights were hashed"))
        assert codec.encode(IMAGE) == data
        codec.decode(data)
    for weight in model.parameters():
        weight.data.mul_(1.03)
    assert codec.encode(IMAGE) == rcc.ImageCodec(copy.deepcopy(model)).encode(IMAGE) != data
    with pytest.raises(rcc.RCCError, match="wrong model"):
        codec.decode(data)


def another_seed_and_quality(model):
    rcc.configure(model, quality=6, effort=1)


def a_new_layer(model):
    model.g_a.append(nn.Tanh())


def a_hook(model):
    model.g_a.register_forward_hook(lambda module, inputs, output: 2 * output)


def swapped_weights(model):
    model.g_a[0].weight.data = model.g_a[0].weight.data.flip(0)


def a_constant_of_the_gate(model):
    model.gaussian_conditional.channel.set_lambdas([0.01, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [another_seed_and_quality, a_new_layer, a_hook, swapped_weights, a_constant_of_the_gate]
)
def test_any_other_change_is_followed(change):
    codec = rcc.ImageCodec(model := MODELS["stock"]().eval())
    before = codec.encode(IMAGE)
    change(model)
    assert codec.encode(IMAGE) == rcc.ImageCodec(copy.deepcopy(model)).encode(IMAGE) != before


@torch.no_grad()
def test_a_lazy_copy_shares_memory_and_its_float64_form_until_it_is_written_to():
    kept, like = kept_copy(nn.Parameter(torch.ones(4)), torch.float32, is_read_only=False), torch.zeros(1).double()
    first, second = own_copy(kept), own_copy(kept)
    address = torch._C._data_address
    assert address(first) == address(kept) and address(cast_like(first, like)) == address(cast_like(second, like))
    cast_like(first, like).mul_(7)
    first.data.mul_(2)
    second.data = second.data * 3
    assert [cast_like(each, like).tolist() for each in (first, second, own_copy(kept))] == [[2] * 4, [3] * 4, [1] * 4]


def test_the_checksum_takes_any_tensor():
    tensors = [torch.eye(3).to_sparse(), torch.ones(3).bool(), torch.ones(2, 2).T * 1j, torch.zeros(0), torch.ones(())]
    assert checksum_of(tensors) == checksum_of(copy.deepcopy(tensors))
    for number, other in ((0, torch.eye(3).flip(0).to_sparse()), (2, tensors[2].conj()), (4, torch.ones(1))):
        assert checksum_of([*tensors[:number], other, *tensors[number + 1 :]]) != checksum_of(tensors)


@pytest.mark.slow
@pytest.mark.parametrize("in_place", [False, True])
def test_compiled_transforms_run_and_are_compiled_once(in_place):
    events = []

    def backend(graph, inputs):
        events.append("compiled")
        return lambda *given: events.append("ran") or graph(*given)

    torch.compiler.reset()
    plain = MODELS["stock"]().eval()
    model = copy.deepcopy(plain)
    for name in ("g_a", "g_s", "h_s"):
        if in_place:
            getattr(model, name).compile(backend=backend)
        else:
            setattr(model, name, torch.compile(getattr(model, name), backend=backend))
    codec = rcc.ImageCodec(model)
    image = codec.decode(data := codec.encode(IMAGE))
    events.clear()
    assert codec.decode(codec.encode(IMAGE)) == image == rcc.ImageCodec(plain).decode(data)
    assert events == ["ran", "ran"]
