"""A few bytes by which a decoder tells that it has the encoder's output. ``docs/format.md`` specifies them.

A fingerprint sees weights and layers. A user's model may also depend on attributes, on its code, or on anything else,
and this check covers all of that. It holds twelve sums of the picture's values under random signs, scaled so that an
error of so many levels (root mean square) moves each sum by about as much.
"""

import math

import numpy as np
from torch import Tensor

from torch_rcc.errors import RCCError
from torch_rcc.sampling.generator import uniforms

CHECK_BYTES = 6
_SUMS, _STEPS, _STEP = 12, 16, 0.5  # each sum is stored in four bits, modulo 8 levels
_LEVEL_BITS = 7  # a tensor's deviation counts as 64 to 128 levels, as a picture's does
# In levels. Storing the sums costs 0.15, and machines differ by far less. Diffusion files scale their sums by it.
TOLERANCE = 0.6


def _sums(levels: Tensor) -> np.ndarray:
    """Return the signed sums, in units of ``_STEP``. ``levels`` is a decoded tile, before it is rounded."""
    values = levels.double().flatten().numpy()
    bits = (uniforms(0, np.arange(len(values))) * 2**_SUMS).astype(np.uint16)
    sums = np.bincount(bits, values, 1 << _SUMS)
    signs = 1 - 2 * (np.arange(1 << _SUMS)[:, None] >> np.arange(_SUMS) & 1)
    return (sums[:, None] * signs).sum(0) / np.sqrt(len(values)) / _STEP


def check_of(levels: Tensor) -> bytes:
    """Return the ``CHECK_BYTES`` that a file stores for a decoded tile."""
    steps = np.rint(_sums(levels)).astype(np.int64) % _STEPS
    return bytes((steps[::2] + _STEPS * steps[1::2]).tolist())


def agrees(levels: Tensor, check: bytes) -> bool:
    """Tell whether decoded values agree with a stored ``check``, or with its first bytes, within the tolerance."""
    stored = np.stack(np.divmod(np.frombuffer(check, np.uint8), _STEPS)[::-1], axis=1).ravel()
    errors_in_steps = (_sums(levels)[: len(stored)] - stored + _STEPS / 2) % _STEPS - _STEPS / 2
    return bool(_STEP * np.sqrt(np.mean(errors_in_steps**2)) <= TOLERANCE)


def verify(levels: Tensor, check: bytes, title: str = "picture") -> None:
    if not agrees(levels, check):
        raise RCCError(
            f"wrong {title}: this model has the encoder's weights, but does not decode as the encoder's did. Its code, "
            "an option or an attribute differs, or its decompress relies on state that the file does not hold. Build "
            "it as the encoder's was built; save_model stores attributes too"
        )


def check_of_tensor(output: Tensor) -> bytes:
    """Return the four bytes for an output of any range: the size of a level as a power of two, and six sums."""
    values = _finite(output)
    spread = max(float(values.std(correction=0)), float(values.square().mean().sqrt()) / 256)
    power = min(max(math.frexp(spread)[1] - _LEVEL_BITS, -128), 127)
    return bytes([power + 128]) + check_of(values * 2.0**-power)[:3]


def verify_tensor(output: Tensor, check: bytes) -> None:
    verify(_finite(output) * 2.0 ** (128 - check[0]), check[1:], "output")


def _finite(output: Tensor) -> Tensor:
    return output.cpu().double().nan_to_num(0, 0, 0)
