"""Writing a model as a folder that can be uploaded to the Hugging Face Hub: its checkpoint, and a card."""

import re
from pathlib import Path

from torch import nn

from torch_rcc.checkpoints.descriptions import description_of
from torch_rcc.checkpoints.hub import WEIGHTS_NAME
from torch_rcc.checkpoints.import_paths import is_import_path
from torch_rcc.checkpoints.saving import save_model
from torch_rcc.errors import RCCError
from torch_rcc.support.copies import unwrapped
from torch_rcc.support.files import is_taken, write_atomically

_CARD = """\
---
library_name: torch-rcc
{pipeline}tags:
- compression
- {tag}
- reverse-channel-coding
---

# A learned codec for torch_rcc

| | |
|---|---|
| Architecture | `{architecture}` |
| Parameters | {parameters:,} |
| Channel | {channel} |
| Made for | `{metric}` |

## Use

Put this repository's name in the place of `OWNER/NAME`.{own_class}

```python
import torch_rcc as rcc

codec = rcc.{codec}(rcc.load_model("hf://OWNER/NAME"{arguments}))
data = codec.encode({given})
decoded = codec.decode(data)
```

A file opens only with the weights that wrote it. So pin a revision, as in `hf://OWNER/NAME@COMMIT`.
"""
_OWN_CLASS = " The model's class is not in this repository, and is never imported from it: import it yourself."


def save_pretrained(model: nn.Module, folder: str | Path, overwrite: bool, codes_pictures: bool) -> None:
    """Write the checkpoint, and a card unless the folder has one. That may have been edited, so it always stays."""
    weights, card = Path(folder) / WEIGHTS_NAME, Path(folder) / "README.md"
    if any(path.is_file() for path in weights.parents):
        raise RCCError(f"{folder} is a file, or lies in one; save_pretrained takes a folder")
    if is_taken(weights) and not overwrite:
        raise RCCError(f"{weights} already exists; give overwrite=True to replace it")
    text = _card_of(unwrapped(model), codes_pictures)
    save_model(model, weights, overwrite=overwrite)
    if not is_taken(card):
        write_atomically(card, text.encode(), overwrite=False)


def _card_of(model: nn.Module, codes_pictures: bool) -> str:
    description = description_of(model)
    is_own = is_import_path(description.architecture)
    return _CARD.format(
        pipeline="pipeline_tag: image-to-image\n" if codes_pictures else "",
        tag="image-compression" if codes_pictures else "neural-compression",
        architecture=description.architecture,
        parameters=sum(parameter.numel() for parameter in nn.Module.parameters(model)),
        channel=description.channel,
        metric=description.metric,
        own_class=_OWN_CLASS if is_own else "",
        codec="ImageCodec" if codes_pictures else "TensorCodec",
        arguments=f", architecture={re.split('[:.]', description.architecture)[-1]}" if is_own else "",
        given="image" if codes_pictures else "x",
    )
