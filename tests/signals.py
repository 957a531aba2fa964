"""Small codecs of things other than one picture. Untrained, they return their input with an error of 0.05."""

import torch
from torch import nn

import torch_rcc as rcc
from tests import habits

GAIN = 20


class Direct(nn.Module):
    """Sends any tensor as it is."""

    def __init__(self):
        super().__init__()
        self.channel = rcc.GaussianChannel(method="trellis")

    def send(self, y):
        z, likelihoods = self.channel(GAIN * y, torch.full_like(y, GAIN))
        return z / GAIN, likelihoods

    def forward(self, x):
        x_hat, likelihoods = self.send(x)
        return {"x_hat": x_hat, "likelihoods": {"y": likelihoods}}


class Framed(Direct):
    """Cuts each of its last axes into frames, and so drops the end of a length that is no multiple."""

    def __init__(self, frame=16, dimensions=1):
        super().__init__()
        width = frame**dimensions
        self.analysis = getattr(nn, f"Conv{dimensions}d")(1, width, frame, frame, bias=False)
        self.synthesis = getattr(nn, f"ConvTranspose{dimensions}d")(width, 1, frame, frame, bias=False)
        for layer in (self.analysis, self.synthesis):
            layer.weight.data = torch.eye(width).view(layer.weight.shape)

    def forward(self, x):
        z, likelihoods = self.send(self.analysis(x))
        return {"x_hat": self.synthesis(z), "likelihoods": {"y": likelihoods}}


class Rows(Direct):
    """Takes features on its last axis, and returns a tuple."""

    def __init__(self, features=12):
        super().__init__()
        self.linear = nn.Linear(features, features, bias=False)
        self.linear.weight.data = torch.eye(features)

    def forward(self, x):
        return self.send(self.linear(x))


class RawSound(Rows):
    """Takes ``(batch, samples)``, and fails unless those are whole frames."""

    def __init__(self):
        super().__init__(100)

    def forward(self, x):
        return super().forward(x.unflatten(1, (-1, 100)))[0].flatten(1)


class Predicted(Framed):
    """Sends a frame's difference from the mean of its references, under a prior that those predict."""

    def __init__(self):
        super().__init__(frame=4, dimensions=2)

    def forward(self, x, references):
        guess = sum(references) / len(references)
        scales = 1 + self.analysis(guess).abs()
        z, likelihoods = self.channel(GAIN * self.analysis(x - guess), scales)
        return {"x_hat": guess + self.synthesis(z) / GAIN, "likelihoods": {"y": likelihoods}}


class Referenced(habits.Coding):
    """Has all three methods, and each takes a reference picture."""

    def forward(self, x, reference):
        output = super().forward(x - reference)
        return output | {"x_hat": output["x_hat"] + reference}

    def compress(self, x, reference):
        return super().compress(x - reference)

    def decompress(self, strings, shape, reference):
        return {"x_hat": (super().decompress(strings, shape)["x_hat"] + reference).clamp(0, 1)}


class Spectral(Framed):
    """Predicts the prior of its second latent from the spectrum of the first."""

    def forward(self, x):
        y = self.analysis(x)
        coarse = self.channel(y, torch.ones_like(y))[0]
        scales = GAIN * (1 + torch.fft.fft(coarse, dim=1, norm="ortho").abs())
        return {"x_hat": self.synthesis(coarse + self.channel(GAIN * (y - coarse), scales)[0] / GAIN)}


class OwnMethods(Framed):
    """Has all three methods. ``forward`` and ``decompress`` each end in a function of their own."""

    def __init__(self, in_forward=lambda x: x, in_decompress=lambda x: x):
        super().__init__()
        self.in_forward, self.in_decompress = in_forward, in_decompress

    def forward(self, x):
        output = super().forward(x)
        return output | {"x_hat": self.in_forward(output["x_hat"])}

    def compress(self, x):
        y = GAIN * self.analysis(x)
        return {"strings": [self.channel.compress(y, torch.full_like(y, GAIN))], "shape": tuple(y.shape)}

    def decode(self, strings, shape):
        return self.synthesis(self.channel.decompress(strings[0], torch.full(shape, float(GAIN))) / GAIN)

    def decompress(self, strings, shape):
        return {"x_hat": self.in_decompress(self.decode(strings, shape))}
