"""The interface of a codec's model, with a default for each optional member. Only ``forward`` is required."""

import dis
import inspect
from collections.abc import Callable, Sequence
from functools import cache
from types import CodeType, MappingProxyType
from typing import Any, Protocol, cast

from torch import Tensor, nn

from torch_rcc.calling.inputs import Inputs


class CodecModel(Protocol):
    """CompressAI's model interface, with this package's additions. A default applies to a model that lacks the member.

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
        trained_in_half: Its networks tolerate bfloat16.
        is_derived: Its ``compress`` and ``decompress`` are derived from its ``forward``.
        rcc_arguments: The further arguments of its methods, by name.
        rcc_metric: The distortion that it was made for, which refining minimises: a recipe's ``metric``, or a
            function of ``(x_hat, x)``. Of a function, a checkpoint holds only the name.
        rcc_round_trip: Encodes a picture and decodes it again, faster than its two methods would.
    """

    qualities: int = 0
    continuous_quality: bool = False
    downsampling_factor: int | None = None
    latent_codec: nn.Module | None = None
    stock_class: type | None = None
    smallest_input: Inputs | None = None
    is_named_by_user: bool = False
    analysis_steps: Sequence[str] = ()
    trained_in_half: bool = False
    is_derived: bool = False
    rcc_arguments: MappingProxyType[str, Any] = MappingProxyType({})
    rcc_metric: str | Callable[[Tensor, Tensor], Tensor] = "mse"
    rcc_round_trip: Callable[[Tensor], tuple[Any, Tensor]] | None = None

    def __call__(self, x: Tensor, *quality: Any) -> dict[str, Any]:
        """Return ``x_hat``, and a dict of ``likelihoods``."""

    def compress(self, x: Tensor, *quality: Any, **arguments: Any) -> Any:
        """Return what ``decompress`` takes, usually ``strings`` and ``shape``."""

    def decompress(self, *coded: Any, **named: Any) -> Any:
        """Return the picture, usually under ``x_hat``."""

    @staticmethod
    def aux_loss() -> Tensor | float:
        """Return the loss that trains the quantiles of CompressAI's bottlenecks."""
        return 0.0


class _WithDefaults:
    """A view of a model that takes each missing attribute from ``CodecModel``."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model

    def __call__(self, *arguments: Any) -> Any:
        return self._model(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name, getattr(CodecModel, name))


def as_codec_model(model: nn.Module) -> CodecModel:
    """Return a view of ``model`` that has every member of the protocol."""
    return cast(CodecModel, _WithDefaults(model))


def takes_quality(model: nn.Module) -> bool:
    """Tell whether a model's methods take a quality as their last argument, as those of our architectures do."""
    return bool(as_codec_model(model).qualities)


def has_coding_methods(model: object) -> bool:
    """Tell whether a model has ``compress`` and ``decompress``. One that only raises, or is empty, does not count."""
    return all(_does_work(getattr(model, name, None)) for name in ("compress", "decompress"))


def _does_work(method: Any) -> bool:
    code = getattr(inspect.unwrap(method), "__code__", None)
    if code is None:
        return callable(method) and not isinstance(method, nn.Module)
    return _returns_a_result(code)


@cache
def _returns_a_result(code: CodeType) -> bool:
    opnames = [each.opname for each in dis.get_instructions(code)]
    return any(each.startswith("RETURN") for each in opnames) and any(
        each.startswith(("CALL", "LOAD_F")) for each in opnames
    )


def is_foreign(module: nn.Module) -> bool:
    """Tell whether a module's class is the user's, and not that of torch, CompressAI or this package."""
    return stock_class_of(module).__module__.partition(".")[0] not in ("torch", "compressai", "torch_rcc")


def stock_class_of(module: nn.Module) -> type:
    """Return the class of ``module`` before any conversion."""
    return as_codec_model(module).stock_class or type(module)
