"""From the containers of files to their pictures, by whichever model wrote each."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import nn

from torch_rcc.adapter import ModelAdapter, PreparedModel, Preparer, or_as_release_0_3
from torch_rcc.checkpoints.loading import load_model
from torch_rcc.codecs.fingerprint import fingerprint_of, fingerprint_with_wrappers
from torch_rcc.codecs.image.batching import windows_on
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.image.engine import Engine
from torch_rcc.codecs.image.extras import decoded_image, lossless_image
from torch_rcc.codecs.image.tile_jobs import ToDecode, decode_tiles
from torch_rcc.errors import RCCError, attempted, result_of
from torch_rcc.support.forks import without_inherited_threads
from torch_rcc.zoo.shipped import FINGERPRINTS

Shared = Mapping[str, Any] | None
Prepare = Callable[[Preparer, bool], PreparedModel]  # ``Preparer.prepared``, or a cache of it for one call


class FileDecoder:
    """Decodes the files of one model. If that is a shipped model, it loads the others for theirs."""

    def __init__(self, model: nn.Module, preparer: Preparer) -> None:
        self._model, self._preparer = model, preparer
        self._other_shipped: dict[tuple[str, torch.device], Preparer] = {}

    @without_inherited_threads()
    def decode(self, container: Container, shared: Shared) -> Image.Image:
        if container.is_lossless:
            return lossless_image(container)
        file = self._to_decode(container, shared, Preparer.prepared)
        with file.engine.adapter.decoding():
            pixels = or_as_release_0_3(lambda: result_of(decode_tiles([file])[0]))
        return decoded_image(pixels, container)

    def decode_each(self, files: Iterable[Container | Exception], shared: Shared) -> Iterator[Image.Image | Exception]:
        """Yield each file's picture, or its error. An error that stands in for a file is passed on."""
        for window in windows_on(self._preparer.device, files, lambda file: file.width * file.height):
            yield from self._decode_window(window, shared)

    @without_inherited_threads()
    def _decode_window(self, window: list[Container | Exception], shared: Shared) -> list[Image.Image | Exception]:
        prepare, files = cache(Preparer.prepared), dict[int, ToDecode]()
        for place, container in enumerate(window if len(window) > 1 else ()):
            is_lossy = isinstance(container, Container) and not container.is_lossless
            if is_lossy and isinstance(file := attempted(self._to_decode, container, shared, prepare), ToDecode):
                files[place] = file
        decoded = dict(zip(files, decode_tiles(list(files.values())), strict=True))

        def finish(place: int, container: Container) -> Image.Image:
            if isinstance(pixels := decoded.pop(place, None), np.ndarray):
                return decoded_image(pixels, container)
            return self.decode(container, shared)  # it is lossless, or needs earlier rules, or gets its proper error

        return [each if isinstance(each, Exception) else attempted(finish, n, each) for n, each in enumerate(window)]

    def _to_decode(self, container: Container, shared: Shared, prepare: Prepare) -> ToDecode:
        return ToDecode(Engine.for_decoding(self._adapter_for(container, prepare), container, shared), container)

    def _adapter_for(self, container: Container, prepare: Prepare) -> PreparedModel:
        """Return the model that wrote the file: this one, or another shipped one if this is shipped."""
        adapter = prepare(self._preparer, container.version > 1)
        theirs, own = container.fingerprint.hex(), fingerprint_of(adapter, container.version).hex()
        if theirs == own or theirs == fingerprint_with_wrappers(self._model, container.version):
            return adapter
        if own not in FINGERPRINTS or theirs not in FINGERPRINTS:
            raise RCCError(
                f"wrong model: the file was written by model {FINGERPRINTS.get(theirs, theirs)}, and this is "
                f"{FINGERPRINTS.get(own, own)}; decode it with the model that encoded it"
            )
        device = adapter.a_weight.device
        if (theirs, device) not in self._other_shipped:
            self._other_shipped[theirs, device] = Preparer(ModelAdapter(load_model(FINGERPRINTS[theirs]).to(device)))
        return prepare(self._other_shipped[theirs, device], True)
