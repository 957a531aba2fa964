"""Muon (Jordan et al. 2024): momentum, with each matrix's update made orthogonal.

It takes the steps of ``torch.optim.Muon`` and keeps the same state. That class always works in bfloat16, and takes
no convolution's weights.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_rcc.support.half_precision import fastest_precision
from torch_rcc.support.torch_internals import add_to_each, multiply_each

_ITERATIONS = 5
_A, _B, _C = 3.4445, -4.775, 2.0315  # the authors' quintic, which takes singular values to about 1
_WIDE = 2  # columns per row from which iterating on the Gram matrix takes fewer products


def orthogonalise(matrices: Tensor, dtype: torch.dtype) -> Tensor:
    """Return about ``U V^T`` for each ``U S V^T`` in a stack, by Newton-Schulz iteration in ``dtype``."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT, dtype).mT
    x = (matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-7)).to(dtype)
    if dtype == torch.float32 and x.shape[2] >= _WIDE * x.shape[1]:  # half precision is too coarse for that form
        return _product_of_steps(x @ x.mT) @ x
    for _ in range(_ITERATIONS):
        x = _step_of(x @ x.mT) @ x
    return x


def _step_of(gram: Tensor) -> Tensor:
    """Return the matrix by which one iteration multiplies ``x``, given ``x x^T``."""
    step = torch.baddbmm(gram, gram, gram, beta=_B, alpha=_C)
    step.diagonal(dim1=1, dim2=2).add_(_A)
    return step


def _product_of_steps(gram: Tensor) -> Tensor:
    step = product = _step_of(gram)
    for _ in range(_ITERATIONS - 1):
        gram = step @ gram @ step
        step = _step_of(gram)
        product = step @ product
    return product


class Muon(torch.optim.Optimizer):
    """The Muon optimiser. It treats each parameter as a matrix with one row for each index of its first dimension.

    Matrices of one shape are updated as one stack, since small kernels leave a GPU idle.

    Attributes:
        found_inf: A tensor that is 1 to skip a step and 0 to take it, as torch's fused optimisers have.
    """

    found_inf: Tensor | None = None

    def __init__(
        self, parameters: Iterable[Tensor], learning_rate: float | Tensor, weight_decay: float, momentum: float = 0.9
    ) -> None:
        super().__init__(parameters, {"lr": learning_rate, "weight_decay": weight_decay, "momentum": momentum})
        self._stacks: dict[torch.Size, tuple[list[int], Tensor]] = {}  # the parameters' ids, and their momenta

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            by_shape = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    by_shape[parameter.flatten(1).shape].append(parameter)
            is_taken = 1 if self.found_inf is None else 1 - self.found_inf
            rate, share = group["lr"] * is_taken, (1 - group["momentum"]) * is_taken
            if by_shape and group["weight_decay"]:
                multiply_each([each for some in by_shape.values() for each in some], 1 - rate * group["weight_decay"])
            for (rows, columns), parameters in by_shape.items():
                gradients = torch.stack([each.grad.flatten(1) for each in parameters]).nan_to_num_(0, 0, 0)
                momenta = self._momenta(parameters).lerp_(gradients, share)
                look_ahead = gradients.lerp_(momenta, group["momentum"])  # Nesterov's
                updates = orthogonalise(look_ahead, fastest_precision(momenta.device)).to(momenta.dtype).contiguous()
                updates.mul_(-rate * max(1, rows / columns) ** 0.5)
                add_to_each(
                    parameters, [update.view_as(each) for update, each in zip(updates, parameters, strict=True)]
                )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._stacks.clear()

    def _momenta(self, parameters: list[Tensor]) -> Tensor:
        """Return the momenta of parameters of one shape, as a stack. Each parameter's state is a view of it."""
        shape, ids = parameters[0].flatten(1).shape, [id(each) for each in parameters]
        if shape not in self._stacks or self._stacks[shape][0] != ids:
            known = [self.state[each].get("momentum_buffer", torch.zeros_like(each)) for each in parameters]
            self._stacks[shape] = ids, torch.stack([each.flatten(1) for each in known])
            for parameter, momentum in zip(parameters, self._stacks[shape][1], strict=True):
                self.state[parameter]["momentum_buffer"] = momentum.view_as(parameter)
        return self._stacks[shape][1]
