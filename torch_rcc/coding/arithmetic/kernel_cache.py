"""The cache of compiled kernels, in the user's cache folder. A full disk or a damaged file costs only time.

Numba would write into the installed package, where its files outlive an uninstall. It also notices only a change in a
kernel's own file, though a kernel holds code and constants from other files. So each state of the kernels' sources
gets a folder of its own.
"""

import hashlib
import logging
import pickle
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, _CacheLocator
from platformdirs import user_cache_path

_PACKAGE = Path(__file__).parents[2]
_KERNEL_SOURCES = ("coding", "sampling")  # the only packages from which a kernel may take code or constants


@cache
def _digest_of_sources() -> str:
    """Return a name that changes with anything that a compiled kernel can hold, apart from its own file."""
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode())
    for name in _KERNEL_SOURCES:
        for path in sorted((_PACKAGE / name).rglob("*.py")):
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


class _Locator(_CacheLocator):
    """Tells Numba where one kernel is cached: under ``NUMBA_CACHE_DIR`` if that is set, or in the user's cache."""

    def __init__(self, function: Any, source: str) -> None:
        root = Path(numba.config.CACHE_DIR or user_cache_path())  # type: ignore[attr-defined]
        self._folder = root / "torch_rcc" / _digest_of_sources() / function.__module__
        self._py_file, self._line = source, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> bytes:
        return hashlib.sha256(Path(self._py_file).read_bytes()).digest()

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Any, source: str) -> "_Locator | None":
        try:
            locator = cls(function, source)
            locator.get_source_stamp()
            if not locator._folder.is_dir():  # one that exists can be read, whether or not it can be written
                locator.ensure_cache_path()
        except OSError:
            return None
        return locator


class _LocatedResults(CompileResultCacheImpl):
    """Numba's way to store a compiled function, with our choice of folder."""

    _locator_classes = (_Locator,)  # type: ignore[assignment]


class _CheckedFiles(IndexDataCacheFile):
    """Stores each kernel with a checksum and its key. The wrong machine code would crash, or compute something else.

    The key names the argument types and the CPU. Processes that share the cache can overwrite each other's files.
    """

    def save(self, key: Any, data: Any) -> None:
        packed = self._dump((key, data))
        super().save(key, (zlib.crc32(packed), packed))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        if stored is None:
            return None
        checksum, packed = stored
        if zlib.crc32(packed) != checksum:
            raise ValueError("a checksum fails")
        stored_key, data = pickle.loads(packed)
        return data if stored_key == key else None


class KernelCache(FunctionCache):
    """The cache of one function. It raises ``RuntimeError`` if its folder neither exists nor can be made."""

    _impl_class = _LocatedResults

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
