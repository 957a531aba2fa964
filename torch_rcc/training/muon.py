"""Muon (Jordan et al. 2024): momentum, with each matrix's update made orthogonal.

It takes the steps of ``torch.optim.Muon`` and keeps the same state. That class always works in bfloat16, and takes
no convolution's weights.
"""

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_rcc.support.precision import fastest_precision

_ITERATIONS = 5
_A, _B, _C = 3.4445, -4.775, 2.0315  # the authors' quintic, which takes singular values to about 1
_MOMENTUM = 0.9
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
    """The Muon optimiser. It treats each parameter as a matrix with one row for each index of its first dimension."""

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": learning_rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            by_shape = defaultdict(list)  # small products are only fast in batches
            for parameter in group["params"]:
                if parameter.grad is not None:
                    by_shape[parameter.flatten(1).shape].append(parameter)
            for (rows, columns), parameters in by_shape.items():
                directions = torch.stack([self._direction(parameter).flatten(1) for parameter in parameters])
                updates = orthogonalise(directions, fastest_precision(directions.device))
                for parameter, update in zip(parameters, updates, strict=True):
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.add_(update.reshape(parameter.shape), alpha=-group["lr"] * max(1, rows / columns) ** 0.5)

    def _direction(self, parameter: Tensor) -> Tensor:
        """Update the momentum, and return Nesterov's look-ahead."""
        state, gradient = self.state[parameter], parameter.grad
        assert gradient is not None
        if not state:
            state["momentum_buffer"] = torch.zeros_like(parameter)
        return gradient.lerp(state["momentum_buffer"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
