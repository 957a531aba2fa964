"""Reading other people's curves. An error gives the cause, and the line where it lies."""

import json
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch_rcc.errors import RCCError
from torch_rcc.evaluation.curves import RATE, Curve, rate_key
from torch_rcc.metrics.table import METRICS, MS_SSIM, PSNR
from torch_rcc.support.terminal import note

_KEYS = {key: (key, metric.short_key) for key, metric in METRICS.items() if metric.short_key}
_RANGES = {key: (0.0, 1.0, "from 0 to 1") for key, metric in METRICS.items() if metric.is_similarity}
_RANGES |= {RATE: (1e-12, math.inf, "above 0"), PSNR: (-math.inf, math.inf, "finite")}


def load_curve(path: Path, metrics: Collection[str] = METRICS) -> Curve:
    """Return the curve, with those of ``metrics`` that it has."""
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data))
        contents = json.loads(text)
    except OSError as error:
        raise RCCError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise RCCError(f"{path} is not JSON: line {line} is not UTF-8 text") from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}: {error.msg}" if error.doc.strip() else "it is empty"
        raise RCCError(f"{path} is not JSON: {where}") from None
    except (RecursionError, ValueError):
        raise RCCError(f"{path} is not a curve: it nests too deeply, or a number is too long") from None
    return curve_in(contents, path, text, metrics)


def curve_in(contents: Any, path: Path, text: str, metrics: Collection[str]) -> Curve:
    """Return the curve in the parsed ``contents`` of a file, whose ``text`` gives the lines for errors."""
    results = contents.get("results", contents) if isinstance(contents, dict) else contents
    columns = _Columns(path, text, results).read(metrics)
    return Curve(str(contents.get("name") or path.stem), str(contents.get("description", "")), columns)


class _Columns:
    """Checks the lists of numbers in a curve's file. It keeps the file's text so that errors can name a line."""

    def __init__(self, path: Path, text: str, results: Any) -> None:
        self._path, self._text, self._results = path, text, results

    def read(self, metrics: Collection[str]) -> dict[str, list[float]]:
        if not isinstance(self._results, dict):
            raise self._error("results", f'"results" must be an object of lists, not {_short_json(self._results)}')
        keys = {metric: key for metric in metrics for key in _KEYS.get(metric, [metric])[::-1] if key in self._results}
        if RATE not in self._results or not keys:
            wanted = f'"{PSNR}" or "{MS_SSIM}"' if RATE in self._results else f'"{RATE}"'
            raise self._error("results", f"there is no {wanted}; the keys are {_short_json(list(self._results))}")
        columns = {RATE: self._column(RATE, RATE, None)}
        for metric, key in keys.items():
            try:
                rates = [rate_key(metric)] if rate_key(metric) in self._results else []
                found = {each: self._column(each, RATE, len(columns[RATE])) for each in rates}
                columns |= found | {metric: self._column(key, metric, len(columns[RATE]))}
            except RCCError as error:
                if len(columns) == 1:
                    raise
                note(f"{error}; that metric is left out")
        return {key: values for key, values in self._results.items() if key not in keys} | columns

    def _column(self, key: str, figure: str, count: int | None) -> list[float]:
        values, (low, high, rule) = self._results[key], _RANGES.get(figure, _RANGES[PSNR])
        if not isinstance(values, list) or not values:
            raise self._error(key, f'"{key}" must be a list of one or more numbers, not {_short_json(values)}')
        if count not in (None, len(values)):
            raise self._error(key, f'"{key}" has {len(values)} values, and "{RATE}" has {count}')
        for index, value in enumerate(values):
            is_number = type(value) in (int, float)
            if not (is_number and low <= value <= high and abs(value) < 1e300):
                wanted = rule if is_number else "a number"
                raise self._error(
                    key, f'value {index + 1} of "{key}" is {_short_json(value)}; it must be {wanted}', index
                )
        return values

    def _error(self, key: str, cause: str, index: int | None = None) -> RCCError:
        """Return an error that names the line of ``key``, or of item ``index`` of its list."""
        match = re.search(rf'"{re.escape(key)}"\s*:\s*', self._text)
        place = match.start() if match else 0
        if match and index is not None:
            place = self._after_space(match.end() + 1)
            for _ in range(index):
                comma = self._after_space(json.JSONDecoder().raw_decode(self._text, place)[1])
                place = self._after_space(comma + 1)
        return RCCError(f"{self._path}, line {self._text.count(chr(10), 0, place) + 1}: {cause}")

    def _after_space(self, place: int) -> int:
        return len(self._text) - len(self._text[place:].lstrip())


def _short_json(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else f"{text[:77]}..."
