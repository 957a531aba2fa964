"""The mean squared error, whose figure is the PSNR."""

from torch import Tensor

from torch_rcc.pictures.difference import psnr_db

figure = psnr_db


def distortion(x_hat: Tensor, x: Tensor) -> Tensor:
    return (x_hat - x).square().flatten(1).mean(1)


def cost(x_hat: Tensor, x: Tensor, lambdas: Tensor, mse_cost: Tensor) -> Tensor:
    return mse_cost
