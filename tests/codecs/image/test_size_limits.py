"""A decoder's memory and time follow from the size in a file's header, whatever its outline says."""

from dataclasses import replace

import pytest
import torch

import torch_rcc as rcc
from tests import habits
from tests.helpers import grainy, shared_data
from torch_rcc.adapter.calling import outline
from torch_rcc.codecs.image.container import Container

pytestmark = pytest.mark.usefixtures("model_must_run")
FORMS = {  # how a model may keep the shape of its hyper-latent, and how it reads that again
    "shape": (tuple, tuple),
    "numbers": (lambda shape: {"rows": shape[0], "columns": shape[1]}, lambda kept: (kept["rows"], kept["columns"])),
    "tensor": (torch.tensor, lambda kept: kept.tolist()),
}


def keeping(pack, unpack, reached):
    class Keeping(habits.Coding):
        def compress(self, x):
            coded = super().compress(x)
            return coded | {"shape": pack(coded["shape"])}

        def decompress(self, strings, shape):
            reached.append(shape)
            return super().decompress(strings, unpack(shape))

    return Keeping()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_sizes_and_batches_that_the_header_does_not_allow_never_reach_the_model(form):
    codec = rcc.ImageCodec(rcc.convert(keeping(*FORMS[form], reached := []), "uniform"))
    file = Container.unpack(codec.encode(grainy(250, 120)))
    assert codec.decode(file).size == (250, 120)
    coded, calls = outline.from_streams(file.tiles[0], 100), len(reached)
    batch = [strings * 50 for strings in coded["strings"]]
    shapes = [FORMS[form][0](sides) for sides in ((3, 900), (900, 1))]
    if form != "numbers":  # the same sizes, in types that the model would take too
        shapes += [(3, 900), torch.tensor([3, 900]), torch.full((8,), 900), ("3", "900")]
    for change in (*({"shape": shape} for shape in shapes), {"strings": batch}):
        with pytest.raises(rcc.RCCError, match="outline"):
            codec.decode(replace(file, tiles=[outline.to_streams(coded | change)]).pack())
    assert len(reached) == calls


def test_the_oversized_sample_is_refused(codec):
    with pytest.raises(rcc.RCCError, match="outline"):
        codec.decode(shared_data("awkward/oversized-outline.rcc").read_bytes())
