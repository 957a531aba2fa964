"""What a codec's model offers. Only ``forward``, ``compress`` and ``decompress`` are required of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, cast

from torch import Tensor, nn

if TYPE_CHECKING:
    from torch_rcc.calling import Inputs


class CodecModel(Protocol):
    """CompressAI's interface, and what our models add to it. Each default is for a model that does not say.

    Attributes:
        qualities: The highest quality, which its three methods take as their last argument; 0 if they take none.
        continuous_quality: It takes fractions of a quality too.
        downsampling_factor: What the sides of its input must be multiples of.
        latent_codec: CompressAI's, which nests the ``shape`` of its strings as it likes.
        stock_class: Of a converted model: the class that it had.
        smallest_input: Of a converted model with its own methods, as found at conversion.
        is_named_by_user: Its class was imported on request, so no checkpoint can rebuild it by name.
        analysis_steps: The methods whose results are the latents, which refining moves. By default they are the
            ``forward`` of ``g_a`` and of every ``h_a``.
        trained_in_half: Its networks bear bfloat16.
    """

    qualities: int = 0
    continuous_quality: bool = False
    downsampling_factor: int | None = None
    latent_codec: nn.Module | None = None
    stock_class: type | None = None
    smallest_input: "Inputs | None" = None
    is_named_by_user: bool = False
    analysis_steps: Sequence[str] = ()
    trained_in_half: bool = False

    def __call__(self, x: Tensor, *quality: Any) -> dict[str, Any]:
        """Return ``x_hat``, and a dict of ``likelihoods``."""

    def compress(self, x: Tensor, *quality: Any) -> Any:
        """Return what ``decompress`` takes, usually ``strings`` and ``shape``."""

    def decompress(self, *coded: Any, **named: Any) -> Any:
        """Return the picture, usually under ``x_hat``."""

    @staticmethod
    def aux_loss() -> Tensor | float:
        """Return the loss that trains the quantiles of CompressAI's bottlenecks."""
        return 0.0


class _WithDefaults:
    def __init__(self, model: nn.Module) -> None:
        self._model = model

    def __call__(self, *arguments: Any) -> Any:
        return self._model(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name, getattr(CodecModel, name))


def as_codec_model(model: nn.Module) -> CodecModel:
    """Return a view of ``model`` that has every member of the protocol."""
    return cast(CodecModel, _WithDefaults(model))


def has_coding_methods(model: object) -> bool:
    return isinstance(model, nn.Module) and all(hasattr(model, name) for name in ("compress", "decompress"))


def stock_class_of(module: nn.Module) -> type:
    """Return the class of ``module`` before any conversion."""
    return as_codec_model(module).stock_class or type(module)
