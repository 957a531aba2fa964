"""Writing a model as a checkpoint, which is a safetensors file with a description of the model."""

import json
from dataclasses import asdict
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import nn

from torch_rcc.adapter import ModelAdapter
from torch_rcc.channels import configured
from torch_rcc.channels.gate_weights import LAYOUT_KEY
from torch_rcc.checkpoints import state_dicts, structure
from torch_rcc.checkpoints.descriptions import ModelDescription, changed_model, description_of
from torch_rcc.errors import RCCError
from torch_rcc.support.copies import isolated_copy, unwrapped
from torch_rcc.support.files import write_atomically
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.precision import full_precision
from torch_rcc.support.torch_internals import has_forward_hooks

VERSION = 4
METADATA_KEY = "torch_rcc"
# The version that brought each of the later fields.
_FIRST_VERSIONS = {"planes": 2, "layers": 2, "converts": 2, "attributes": 3, "metric": 3, "portable": 4}


@without_inherited_threads()
def save_model(model: nn.Module, path: str | Path, *, half: bool = False, overwrite: bool = False) -> None:
    """Write a checkpoint that ``load_model`` and ``--model`` accept. A model that would load otherwise is refused.

    A model of your own class is saved too, and loads when you name that class again. Its plain attributes, such as a
    rate that an option set, are stored. Those that ``forward`` rewrites are caches, and stay as the class builds them.

    ``half`` stores the parameters, but not CompressAI's constants, as float16, which halves the file. The stored model
    is then another model: it does not decode files that ``model`` wrote.
    """
    model = unwrapped(model)
    description = description_of(model)
    if description.layers is None:
        _check_it_rebuilds(model, description)
    weights = state_dicts.halved(model) if half else model.state_dict()
    if others := [name for name, value in weights.items() if not isinstance(value, torch.Tensor)]:
        raise RCCError(f"a checkpoint holds only tensors, and {others[0]} in the model's state_dict is none")
    weights = {name: value.cpu().contiguous().clone() for name, value in weights.items()}
    fields, usual = asdict(description), ModelDescription("")
    needed = [since for name, since in _FIRST_VERSIONS.items() if fields[name] != getattr(usual, name)]
    version = max([2 if "quality" in description.settings else 1, *needed])
    if any(name.endswith(LAYOUT_KEY) for name in weights):
        version = VERSION
    fields = {name: value for name, value in fields.items() if _FIRST_VERSIONS.get(name, 1) <= version}
    text = json.dumps({"version": version, **fields})
    write_atomically(Path(path), safetensors.torch.save(weights, {METADATA_KEY: text}), overwrite=overwrite)


@torch.no_grad()
def _check_it_rebuilds(model: nn.Module, description: ModelDescription) -> None:
    """Raise unless ``description`` builds a model with the same layers, and any hooks leave the pictures unchanged."""
    like = next(model.parameters())
    with OwnGenerator(0), full_precision():
        try:
            rebuilt = description.build({name: value.cpu() for name, value in model.state_dict().items()})
        except RCCError as error:
            raise changed_model(description.architecture, str(error)) from None
        if how := structure.difference(model, rebuilt):
            raise changed_model(description.architecture, how)
        if any(map(has_forward_hooks, model.modules())):  # most only watch
            x, pictures = torch.rand(1, description.planes, 64, 64).to(like), []
            for one in (isolated_copy(model), rebuilt.to(like)):
                with configured(one, seed=0, simulate=False):
                    pictures.append(ModelAdapter(one).forward(x)["x_hat"])
            if not torch.allclose(pictures[0], pictures[-1], atol=1e-5):
                raise changed_model(description.architecture, "a hook changes its pictures")
