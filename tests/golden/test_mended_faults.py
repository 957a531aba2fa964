"""Messages that commit 5033b26 wrote, with faults that were mended since, still decode, and say so."""

from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import torch_rcc as rcc
from tests import signals
from tests.golden.second import about_normal

RELEASED = Path(__file__).parent / "mended-faults"
X = about_normal(3, 320).view(1, 1, 320).float()
MODELS = {
    "complex numbers": signals.Spectral,
    "clamp": lambda: signals.OwnMethods(F.hardtanh, lambda x: x.clamp(-1, 1)),
}


@pytest.mark.parametrize("fault", MODELS)
def test_a_released_message_decodes_as_it_did_with_a_warning(fault):
    codec = rcc.TensorCodec(MODELS[fault]())
    with pytest.warns(UserWarning, match=f"0.3 or earlier, which mishandled the model's {fault}"):
        x_hat = codec.decode((RELEASED / f"{fault.replace(' ', '-')}.tensor").read_bytes())["x_hat"]
    assert torch.allclose(x_hat, X, atol=0.25)
