"""A denoiser, its scheduler and any VAE, behind the few methods that coding needs."""

import hashlib
from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_rcc.adapter import padded_to
from torch_rcc.errors import RCCError, reporting_failure_as
from torch_rcc.support.devices import a_weight_of, cast_like
from torch_rcc.support.precision import full_precision

_PREDICTIONS = ("epsilon", "sample", "v_prediction")
_USUAL_MULTIPLE, _USUAL_SCALE = 8, 0.18215


def _setting(part: Any, name: str, default: Any = None) -> Any:
    """Return a setting from the ``config`` of one of diffusers' objects, or else an attribute of one's own."""
    value = getattr(getattr(part, "config", part), name, None)
    return default if value is None else value


def _multiple_of(network: Any) -> int:
    if blocks := _setting(network, "block_out_channels"):
        return 2 ** (len(blocks) - 1)
    return _setting(network, "downsampling_factor", _USUAL_MULTIPLE)


def _has_guessed_scale(vae: Any) -> bool:
    """Tell whether diffusers has given a VQ model, whose settings state no scale, that of Stable Diffusion.

    The latent diffusion models that use one, such as ``CompVis/ldm-celebahq-256``, were trained on unscaled latents.
    """
    is_default = "scaling_factor" in _setting(vae, "_use_default_values", ())
    return is_default and hasattr(vae, "quantize") and _setting(vae, "scaling_factor") == _USUAL_SCALE


def _able_to_run(vae: Any) -> Any:
    """Return ``vae``, or a copy in float32 if its settings say that it overflows in float16."""
    overflows = isinstance(vae, nn.Module) and _setting(vae, "force_upcast") and a_weight_of(vae).dtype == torch.float16
    return nn.Module.float(deepcopy(vae)) if overflows else vae


class DiffusionModel:
    """The networks of a ``DiffusionCodec``. A *signal* is what they diffuse: pixels in [-1, 1], or scaled latents.

    Signals are float64 on the CPU, of shape ``(1, channels, height, width)``.

    Attributes:
        usual_size: The width and the height that the model was trained on, or None.
    """

    _runs_as_release_0_3 = False

    def __init__(self, denoiser: Callable[..., Any], scheduler: Any, vae: Any, condition: Tensor | None) -> None:
        if not callable(denoiser):
            raise RCCError(f"the denoiser must be a module or a function of (x_t, t), not {type(denoiser).__name__}")
        if not hasattr(scheduler, "alphas_cumprod"):
            raise RCCError(
                f"{type(scheduler).__name__} has no alphas_cumprod; use a scheduler with betas, such as DDPM's"
            )
        self._prediction = _setting(scheduler, "prediction_type", "epsilon")
        if self._prediction not in _PREDICTIONS:
            raise RCCError(f"unknown prediction_type {self._prediction!r}; choose from {', '.join(_PREDICTIONS)}")
        self._denoiser, self._vae, self._condition = denoiser, _able_to_run(vae), condition
        self._alphas = torch.as_tensor(scheduler.alphas_cumprod).cpu().double().numpy().clip(1e-12, 1 - 1e-12)
        self._snrs = self._alphas / (1 - self._alphas)
        self._channels = _setting(denoiser, "in_channels", 3)
        self._factor = 1 if vae is None else _multiple_of(vae)
        self.planes = self._channels if vae is None else _setting(vae, "in_channels", 3)
        if self.planes not in (1, 3):
            raise RCCError(f"the model takes {self.planes} planes, and not grey or RGB pictures; does it need a VAE?")
        sides = _setting(denoiser, "sample_size")
        sides = (sides, sides) if isinstance(sides, int) else sides
        self.usual_size = (self._factor * sides[1], self._factor * sides[0]) if sides else None
        self.highest_snr = float(self._snrs.max())

    @property
    def is_latent(self) -> bool:
        return self._vae is not None

    def fingerprint(self) -> bytes:
        """Return a digest of the weights' signs, which no change of precision alters, and of the noise schedule."""
        digest = hashlib.sha256(f"{self._prediction} {len(self._snrs)} {np.median(self._snrs):.2g}".encode())
        for network in (self._denoiser, self._vae):
            if isinstance(network, nn.Module):
                for _, weight in sorted(network.named_parameters()):
                    digest.update(np.packbits(weight.detach().signbit().cpu().numpy()).tobytes())
        return digest.digest()

    def whole_fingerprint(self) -> bytes:
        """Return ``fingerprint`` with the settings that change a picture and no weight, which release 0.3 left out."""
        units = np.concatenate([each.flatten().numpy() for each in self._latent_units()]).astype("<f4")
        return self.fingerprint() + repr(self.usual_size).encode() + units.tobytes()

    def as_in_release_0_3(self) -> "DiffusionModel":
        """Return this model as that release ran it: without ``latents_mean``, and with any scale that was guessed."""
        released = copy(self)
        released._runs_as_release_0_3 = True
        return released

    def _latent_units(self) -> list[Tensor]:
        """Return what is subtracted from the VAE's latents, and the factor that then gives the signal."""
        shift, factor = _setting(self._vae, "shift_factor", 0), _setting(self._vae, "scaling_factor", 1)
        means, deviations = _setting(self._vae, "latents_mean"), _setting(self._vae, "latents_std")
        if not self._runs_as_release_0_3:
            if _has_guessed_scale(self._vae):
                factor = 1
            if means is not None and deviations is not None:
                shift, factor = means, factor / np.asarray(deviations, float)
        return [torch.as_tensor(each, dtype=torch.float64, device="cpu").view(-1, 1, 1) for each in (shift, factor)]

    def blank(self, width: int, height: int) -> Tensor:
        """Return a signal of zeros for a picture of this size, once that is padded."""
        multiple = _multiple_of(self._denoiser)
        sides = (-(-side // (self._factor * multiple)) * multiple for side in (height, width))
        return torch.zeros(1, self._channels, *sides, dtype=torch.float64, device="cpu")

    def to_signal(self, picture: Tensor) -> Tensor:
        """Return the signal of a ``picture``, which is a batch of one with values in [0, 1]."""
        sides = self.blank(picture.shape[3], picture.shape[2]).shape[2:]
        x = padded_to(2 * picture.double() - 1, (1, self.planes, *(self._factor * side for side in sides)))
        if self._vae is None:
            return x
        latents = self._run(self._vae, self._latents_of, x)
        if latents.shape[1] != self._channels:
            raise RCCError(f"the VAE gives {latents.shape[1]} channels, and the denoiser takes {self._channels}")
        shift, factor = self._latent_units()
        return (latents - shift) * factor

    def _latents_of(self, x: Tensor) -> Tensor:
        encoded = self._vae.encode(x)
        return encoded.latent_dist.mode() if hasattr(encoded, "latent_dist") else getattr(encoded, "latents", encoded)

    def to_picture(self, signal: Tensor) -> Tensor:
        """Undo ``to_signal``, but for the padding."""
        if self._vae is not None:
            shift, factor = self._latent_units()
            signal = self._run(self._vae, self._vae.decode, signal / factor + shift)
        return (signal / 2 + 0.5).clamp(0, 1)

    def denoise(self, noisy: Tensor, snr: float) -> Tensor:
        """Return the estimate of ``x`` from ``x + noise / sqrt(snr)``, by the network at the nearest timestep."""
        timestep = int(np.abs(np.log(self._snrs / snr)).argmin())
        alpha, sigma = self._alphas[timestep] ** 0.5, self._snrs[timestep] ** -0.5

        def predict(x_t: Tensor) -> Any:
            condition = () if self._condition is None else (cast_like(self._condition, x_t),)
            return self._denoiser(x_t, torch.tensor([timestep], device=x_t.device), *condition)

        output = self._run(self._denoiser, predict, alpha * noisy)[:, : self._channels]  # any more are variances
        if output.shape != noisy.shape:
            raise RCCError(f"the denoiser returns the shape {tuple(output.shape)} for {tuple(noisy.shape)}")
        if self._prediction == "epsilon":
            output = noisy - sigma * output
        elif self._prediction == "v_prediction":
            output = alpha * (alpha * noisy - sigma * output)
        guess = torch.lerp(noisy, output, min(snr**-0.5 / sigma, 1))  # there may be less noise than at that timestep
        return guess if self.is_latent else guess.clamp(-1, 1)

    def _run(self, network: Any, method: Callable[[Tensor], Any], x: Tensor) -> Tensor:
        """Call a method of ``network`` on that one's device and in its precision."""
        like = a_weight_of(network) if isinstance(network, nn.Module) else torch.empty(0, dtype=torch.float32)
        with reporting_failure_as(f"the model fails on the shape {tuple(x.shape)}"), torch.no_grad(), full_precision():
            result = method(cast_like(x, like))
            result = getattr(result, "sample", result).cpu().double()
        if not result.isfinite().all():
            raise RCCError(f"the model's output holds NaN or infinity in {like.dtype}")
        return result
