"""Numba's cache of compiled kernels, made so that a full disk or a damaged file costs only the time to compile."""

import logging
import pickle
import zlib
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _CheckedFiles(IndexDataCacheFile):
    """Stores each kernel with a checksum. Damaged machine code would crash, or compute something else."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (zlib.crc32(packed := self._dump(data)), packed))

    def load(self, key: Any) -> Any:
        if (stored := super().load(key)) is None or len(stored) != 2:  # none, or one without a checksum
            return None
        if zlib.crc32(stored[1]) != stored[0]:
            raise ValueError("a checksum fails")
        return pickle.loads(stored[1])


class KernelCache(FunctionCache):
    """The cache of one function. It raises ``RuntimeError`` if there is no folder that can be written."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            tell("the cache of compiled kernels is damaged, so they are compiled again")
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # a full disk, or an index that is damaged and cannot be replaced
            cause = getattr(error, "strerror", None) or "it is damaged"
            tell(f"the cache of compiled kernels cannot be written ({cause}), so each run compiles them again")


@cache
def tell(message: str) -> None:
    """Log a warning about the cache, once in a process."""
    logging.getLogger("torch_rcc").warning("torch_rcc: %s. NUMBA_CACHE_DIR names another folder for it.", message)
