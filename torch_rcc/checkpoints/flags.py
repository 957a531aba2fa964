"""Where a command's model comes from. Nothing here imports torch until the model is loaded."""

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch_rcc.errors import RCCError

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class ModelFlags:
    """The flags that go with ``--model``, such as ``--channel`` and ``--architecture``."""

    channel: str | None = None
    architecture: str | None = None
    options_json: str | None = None
    device: str | None = None
    # Those with which a model is converted. It is converted once, whatever arguments later calls give.
    arguments: dict[str, Any] | None = field(default=None, compare=False)
    distortion: str | None = None

    @property
    def options(self) -> dict[str, Any] | None:
        if self.options_json is None:
            return None
        try:
            options = json.loads(self.options_json)
        except json.JSONDecodeError:
            options = None
        if not isinstance(options, dict):
            raise RCCError(f"""--options must be a JSON object, such as '{{"N": 128}}', not {self.options_json!r}""")
        return options

    def load(self, source: str) -> "nn.Module":
        """Load the model that ``source`` names, as these flags say, and move it to their device."""
        from torch_rcc.checkpoints.import_paths import imported
        from torch_rcc.checkpoints.loading import load_model
        from torch_rcc.metrics.distortions import OwnDistortion
        from torch_rcc.support.devices import usable_device

        device = usable_device(self.device or "cpu")
        model = load_model(
            source, channel=self.channel, architecture=self.architecture, options=self.options, arguments=self.arguments
        )
        if self.distortion:
            vars(model)["rcc_metric"] = OwnDistortion(imported(self.distortion), self.distortion)
        return model.to(device)
