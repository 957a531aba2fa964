"""Running the transforms that a user has compiled.

Only ``g_a`` and ``g_s`` run compiled. The networks of a prior never do, since every decoder must compute the same.
"""

from typing import Any

from torch import nn

from torch_rcc.support.copies import private_copy, unwrapped
from torch_rcc.support.torch_internals import child_table, compiler_of, redirect_calls

Compilers = dict[str, Any]  # by the name of the transform
_TRANSFORMS = ("g_a", "g_s")


def compiled_transforms(model: nn.Module) -> Compilers:
    """Return what has compiled each of the model's transforms, for those that are compiled."""
    children = child_table(unwrapped(model))
    found = {name: compiler_of(children[name]) for name in _TRANSFORMS if children.get(name) is not None}
    return {name: compiler for name, compiler in found.items() if compiler is not None}


def compile_transforms(copy: nn.Module, compilers: Compilers) -> None:
    """Compile the transforms of a private copy as the user's are. Torch reuses the code that it has made for those."""
    for name, compiler in compilers.items():
        transform = copy.get_submodule(name)
        if "forward" not in vars(transform):  # as while refining adds its offsets
            redirect_calls(transform, compiler(private_copy(transform)))
