"""What a converted model returns if its own ``forward`` returns a tuple.

It unpacks as that tuple does. Earlier releases returned a dict in its place, so it also answers to that dict's keys.
"""

from collections.abc import ItemsView, KeysView, ValuesView
from functools import cache
from typing import Any

from torch import Tensor


class KeyedTuple:
    """A mixin for a tuple or a list, whose item at ``picture_position`` also has the key ``"x_hat"``.

    Attributes:
        rcc_likelihoods: If set, the value of the key ``"likelihoods"``.
    """

    picture_position: int
    rcc_likelihoods: dict[str, Tensor] | None = None

    def _as_dict(self) -> dict[str, Any]:
        parts = {"x_hat": self[self.picture_position]}
        return parts if self.rcc_likelihoods is None else parts | {"likelihoods": self.rcc_likelihoods}

    def __getitem__(self, key: Any) -> Any:
        return self._as_dict()[key] if isinstance(key, str) else super().__getitem__(key)  # type: ignore[misc]

    def __contains__(self, item: Any) -> bool:
        return item in self._as_dict() if isinstance(item, str) else super().__contains__(item)  # type: ignore[misc]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy it as the model's own tuple."""
        kind = type(self).__bases__[1]
        return (kind, tuple(self)) if hasattr(kind, "_fields") else (kind, (tuple(self),))  # type: ignore[arg-type]

    def get(self, key: str, default: Any = None) -> Any:
        return self._as_dict().get(key, default)

    def keys(self) -> KeysView[str]:
        return self._as_dict().keys()

    def values(self) -> ValuesView[Any]:
        return self._as_dict().values()

    def items(self) -> ItemsView[str, Any]:
        return self._as_dict().items()


def keyed(output: Any, position: int, picture: Tensor, likelihoods: dict[str, Tensor]) -> Any:
    """Return ``output`` as a ``KeyedTuple``, with ``picture`` at ``position``."""
    kind: Any = _keyed_class(type(output), position)  # type: ignore[arg-type]
    items = [*output[:position], picture, *output[position + 1 :]]
    result = kind._make(items) if hasattr(kind, "_fields") else kind(items)
    result.rcc_likelihoods = likelihoods
    return result


@cache
def _keyed_class(kind: type, position: int) -> type:
    if issubclass(kind, KeyedTuple):
        return kind
    return type(kind.__name__, (KeyedTuple, kind), {"picture_position": position})
