"""A training run, described in a TOML file. ``docs/training.md`` explains each key."""

import codecs
import difflib
import json
import math
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from torch_rcc.coding.defaults import GAUSSIAN, HYBRID, Default
from torch_rcc.coding.settings import Method, Settings
from torch_rcc.errors import RCCError
from torch_rcc.metrics.table import METRIC_OF_LOSS, MSE

_MAY_BE_ZERO = (
    "seed",
    "warmup_steps",
    "weight_decay",
    "matrix_learning_rate",
    "decay_share",
    "workers",
    "hold_out_every",
    "graphics_share",
    "blank_lambda",
    "ema_decay",
    "recolour_share",
    "matrix_momentum",
)


@dataclass(frozen=True)
class Recipe:
    """The settings of a training run, checked when it is made. Each field is a key of the TOML file."""

    architecture: str = "compact"
    options: dict[str, Any] = field(default_factory=dict)
    pca_start: bool = False
    channel: Literal["gated", "gaussian", "uniform", "rounding"] = GAUSSIAN
    method: Method = HYBRID
    effort: int = Settings.effort
    sharpness: list[float] = field(default_factory=list)
    straight_through: bool = False
    metric: str = MSE
    lambdas: list[float] = field(default_factory=lambda: [0.01])
    blank_lambda: float = 0.0
    steps: int = 10_000
    batch_size: int = 8
    crop_size: int = 256
    texture_tries: int = 1
    graphics_share: float = 0.0
    hold_out_every: int = 24
    learning_rate: float = 1e-4
    matrix_learning_rate: float = 0.0
    weight_decay: float = 0.0
    warmup_steps: int = 0
    decay_share: float = 0.2
    clip_norm: float = 1.0
    freeze: list[str] = field(default_factory=list)
    ema_decay: float = 0.0
    precision: Literal["auto", "float32", "bfloat16", "float16"] = "float32"
    compile: bool = False
    workers: int = 0
    checkpoint_every: int = 500
    half_weights: bool = False
    seed: int = 0
    rescale: bool = False
    recolour_share: float = 0.0
    matrix_momentum: float = 0.9

    def __post_init__(self) -> None:
        for key in fields(self):
            _check_value(key.name, getattr(self, key.name), key.type)
        if self.channel == "gated" and isinstance(self.method, Default):
            object.__setattr__(self, "method", "trellis")
        for name in ("decay_share", "graphics_share", "recolour_share"):
            if getattr(self, name) > 1:
                raise RCCError(f"{name} is a share, so at most 1, not {getattr(self, name)}")
        try:
            json.dumps(self.options)
        except TypeError as error:
            raise RCCError(f"options holds a value that no checkpoint can store: {error}") from None
        if not self.lambdas:
            raise RCCError("lambdas is empty; give one, or one for each quality")
        if self.ema_decay >= 1:
            raise RCCError(f"ema_decay must be below 1, such as 0.999, not {self.ema_decay}")
        if self.matrix_momentum >= 1:
            raise RCCError(f"matrix_momentum must be below 1, such as 0.9, not {self.matrix_momentum}")
        if len(self.sharpness) not in (0, 2) or (self.sharpness and self.channel != "uniform"):
            raise RCCError('sharpness is [first, last], and needs channel = "uniform"')
        if self.straight_through and self.channel != "rounding":
            raise RCCError('straight_through is a way to train for rounding, and needs channel = "rounding"')
        if self.metric not in METRIC_OF_LOSS:
            raise RCCError(f"metric must be one of {', '.join(METRIC_OF_LOSS)}, not {self.metric!r}")
        if self.crop_size < (least := METRIC_OF_LOSS[self.metric].smallest_side):
            raise RCCError(f"{self.metric} needs a crop_size of at least {least}, not {self.crop_size}")

    @classmethod
    def load(cls, path: Path) -> "Recipe":
        """Read a TOML file, or the ``recipe.toml`` in a folder."""
        path = path / "recipe.toml" if path.is_dir() else path
        try:
            data = path.read_bytes()
            is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            values = tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
            known = [key.name for key in fields(cls)]
            for name in values:
                if name not in known:
                    hint = "".join(f"; did you mean {near!r}?" for near in difflib.get_close_matches(name, known, 1))
                    raise RCCError(f"unknown key {name!r}{hint}")
            return cls(**values)
        except OSError as error:
            raise RCCError(f"cannot read the recipe {path}: {error.strerror}") from None
        except UnicodeDecodeError:
            raise RCCError(f"the recipe {path} is not UTF-8 text") from None
        except (tomllib.TOMLDecodeError, RCCError) as error:
            raise RCCError(f"in the recipe {path}: {error}") from None

    def learning_rate_factor(self, step: int) -> float:
        """Return the share of the peak learning rate: it rises in the warm-up, stays at 1, then falls linearly to 0."""
        falling = (self.steps - step) / max(self.decay_share * self.steps, 1)
        return min(1.0, (step + 1) / max(self.warmup_steps, 1), falling)

    def sharpness_at(self, step: int) -> float:
        if not self.sharpness:
            return 0.0
        first, last = self.sharpness
        return first + (last - first) * min(1.0, step / self.steps)


def _check_value(name: str, value: object, kind: Any) -> None:
    origin = get_origin(kind) or kind
    if origin is Literal:
        if value not in get_args(kind):
            raise RCCError(f"{name} must be one of {', '.join(get_args(kind))}, not {value!r}")
    elif origin in (int, float):
        is_number = type(value) in (int, origin) and isinstance(value, int | float) and 0 <= value < math.inf
        if not is_number or (value == 0 and name not in _MAY_BE_ZERO):
            sign = "non-negative" if name in _MAY_BE_ZERO else "positive"
            raise RCCError(f"{name} must be a {sign} {'whole ' if origin is int else ''}number, not {value!r}")
    elif not isinstance(value, origin):
        raise RCCError(f"{name} must be a {'table' if origin is dict else origin.__name__}, not {value!r}")
    elif isinstance(value, list):
        for item in value:
            _check_value(f"each of {name}", item, get_args(kind)[0])
