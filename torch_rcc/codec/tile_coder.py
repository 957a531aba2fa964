"""Running any model on one tile of any size."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from torch_rcc import calling
from torch_rcc.calling import outline
from torch_rcc.calling.copies import private_copy
from torch_rcc.calling.inputs import a_weight_of
from torch_rcc.calling.methods import round_trip
from torch_rcc.calling.protocol import takes_quality
from torch_rcc.calling.side_information import trimmed
from torch_rcc.codec import picture_check
from torch_rcc.codec.arguments import for_tile, most_values
from torch_rcc.codec.model_facts import ModelFacts
from torch_rcc.codec.tiling import Tile
from torch_rcc.errors import RCCError
from torch_rcc.errors.causes import described, is_out_of_memory
from torch_rcc.forward_codec.rates import scored_forward
from torch_rcc.metrics.distortions import as_batch
from torch_rcc.pictures.picture import Pixels


class TileCoder:
    """Codes tiles with ``model``, a private copy in ``eval()`` mode that has ``compress`` and ``decompress``."""

    def __init__(self, model: Any, facts: ModelFacts) -> None:
        self.model, self.facts = model, facts

    def at(self, tile: Tile, arguments: dict[str, Any]) -> "TileCoder":
        """Return the coder for one tile, whose model has exactly these ``arguments`` and its own state."""
        if takes_quality(self.model):
            return self
        model, has_tensors = private_copy(self.model), any(isinstance(each, Tensor) for each in arguments.values())
        fitted = for_tile(arguments, tile, self.facts.inputs(), model) if has_tensors else arguments
        vars(model)["rcc_arguments"] = fitted
        return TileCoder(model, self.facts)

    def compress(self, pixels: Pixels, quality: float) -> tuple[list[bytes], bytes]:
        """Code one tile. Return its streams, and its picture check, which is empty if the model needs none."""
        x, check, facts = self.padded(pixels), b"", self.facts
        unused, is_outlined = (() if takes_quality(self.model) else facts.unused_parts()), facts.is_outlined()
        with _reporting_failure_as(f"the model fails on a picture of {pixels.shape[1]} x {pixels.shape[0]}"):
            if facts.has_own_code() and facts.is_repeatable():
                coded, picture = round_trip(self.model, x)
                check = picture_check.check_of(_levels(picture, *pixels.shape[:2]))
            else:
                coded = calling.compress(self.model, x, *self._rate(quality))
        if not is_outlined:
            return self._plain_streams(coded, unused), check
        streams = outline.to_streams(trimmed(self.model, coded, unused), facts.example())
        try:
            self._from_outline(streams, *pixels.shape[:2])
        except RCCError:
            raise RCCError("the model's compress returns more side information than a file may hold") from None
        return streams, check

    def _plain_streams(self, coded: Any, unused: Any) -> list[bytes]:
        if not takes_quality(self.model) and (more := trimmed(self.model, coded, unused).keys() - {"strings", "shape"}):
            raise RCCError(f"the model's compress returns {min(more)} for some pictures only; return it for all")
        return [stream[0] for stream in coded["strings"]]

    def decompress(self, streams: list[bytes], height: int, width: int, quality: float, is_outlined: bool) -> Tensor:
        """Decode one tile to float32 levels from 0 to 255, of shape ``(height, width, planes)``."""
        if is_outlined and takes_quality(self.model):
            raise outline.damaged()
        with _reporting_failure_as(f"the file's {len(streams)} streams do not fit the model"):
            if is_outlined:
                coded = self._from_outline(streams, height, width)
            else:
                multiple = calling.stated_multiple(self.model)
                shape = self.facts.shape(-(-height // multiple), -(-width // multiple))
                coded = {"strings": [[stream] for stream in streams], "shape": shape}
            return _levels(calling.decompress(self.model, coded, *self._rate(quality)), height, width)

    def _from_outline(self, streams: list[bytes], height: int, width: int) -> Any:
        device = a_weight_of(self.model).device
        coded = outline.from_streams(streams, most_values(height * width), self.facts.example(), device)
        self.facts.check_sizes(coded, height, width)
        return coded

    def forward(self, pixels: Pixels, quality: float) -> tuple[float, Tensor]:
        """Run ``forward`` on one tile. Return the bits by its likelihoods, and levels as ``decompress`` does."""
        output = self.run(self.padded(pixels), quality)
        bits = -sum(float(part.cpu().double().log2().sum()) for part in output["likelihoods"].values())
        return bits, _levels(output["x_hat"], *pixels.shape[:2])

    def run(self, x: Tensor, quality: float) -> Mapping[str, Any]:
        """Return the output of the model's ``forward`` for a padded ``x``, with ``x_hat`` and ``likelihoods``."""
        with _reporting_failure_as("the model's forward fails"):
            output = scored_forward(self.model, x, *self._rate(quality))
        if not isinstance(output, Mapping) or not {"x_hat", "likelihoods"} <= output.keys():
            raise RCCError('the model\'s forward does not return "x_hat" and "likelihoods", so it gives no estimate')
        return output

    def _rate(self, quality: float) -> tuple[float, ...]:
        return (quality,) if takes_quality(self.model) else ()

    def padded(self, pixels: Pixels) -> Tensor:
        return self.facts.inputs().pad(as_batch(pixels)).to(a_weight_of(self.model))


@contextmanager
def _reporting_failure_as(cause: str) -> Iterator[None]:
    """Report a model's exception as an ``RCCError`` that starts with ``cause``. Out of memory is a ``MemoryError``.

    A user's model may raise anything at all on a wrong count, size or argument.
    """
    try:
        yield
    except (RCCError, MemoryError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        raise RCCError(f"{cause} ({described(error)})") from error


def _levels(x_hat: Tensor, height: int, width: int) -> Tensor:
    levels = x_hat[0, :, :height, :width].permute(1, 2, 0).cpu().float().clamp(0, 1) * 255
    if levels.shape[:2] != (height, width):
        raise RCCError(f"the model returns {x_hat.shape[3]} x {x_hat.shape[2]} for a picture of {width} x {height}")
    if levels.sum().isnan():
        raise RCCError("the model's output holds NaN, so there is no picture")
    return levels
