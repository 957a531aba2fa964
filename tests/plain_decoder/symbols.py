"""The section "Symbols"."""

import math
import struct
from itertools import accumulate, pairwise

TOTAL = 2**24
FIRST_CHANCES = {"packet": 1, "positions": 1, "gap": 12, "shifted": 2, "shift": 4, "corrections": 1, "attempt": 1}
FIRST_CHANCES |= {"outliers": 2, "notch": 10, "far": 15, "classes": 2, "coding": 8, "width": 14, "split": 8}


def frequencies_of(weights):
    running = list(accumulate(weights))
    edges = [0, *(math.floor(each / running[-1] * (TOTAL - len(weights))) for each in running)]
    return [high - low + 1 for low, high in pairwise(edges)]


class Symbols:
    """The ANS coder of versions 1 and 2, and all that is read in the same way in version 3."""

    def __init__(self, data):
        self.words = [value for (value,) in struct.iter_unpack("<I", data + bytes(-len(data) % 4))]
        self.state, self.counts = 0, {}
        self._refill()

    def _refill(self):
        while self.state < 2**32 and self.words:
            self.state = (self.state << 32) | self.words.pop()

    def _point(self):
        return self.state % TOTAL

    def _take(self, start, frequency):
        self.state = (self.state >> 24) * frequency + self.state % TOTAL - start
        self._refill()

    def under(self, frequencies):
        start, point = 0, self._point()
        for symbol, frequency in enumerate(frequencies):
            if point < start + frequency:
                self._take(start, frequency)
                return symbol
            start += frequency
        raise ValueError("the frequencies do not sum to 2^24")

    def weighted(self, weights, count):
        frequencies = frequencies_of(weights)
        return [self.under(frequencies) for _ in range(count)]

    def flag(self, chance):
        frequency = math.floor(chance * (TOTAL - 2)) + 1
        return self.under([TOTAL - frequency, frequency])

    def raw(self, width):
        return self.raw_list([width])[0]

    def raw_list(self, widths):
        values = [0] * len(widths)
        for shift in range(0, max(widths, default=0), 16):
            for i, width in enumerate(widths):
                if width > shift:
                    frequency = TOTAL >> min(width - shift, 16)
                    symbol = self._point() // frequency
                    self._take(symbol * frequency, frequency)
                    values[i] |= symbol << shift
        return values

    def learned(self, name, count, n):
        counts, found = self.counts.setdefault(name, [0] * n), []
        while len(found) < count:
            size = min(4 + sum(counts) // 2, count - len(found))
            for symbol in self.weighted([each + 1 / min(n, 8) for each in counts], size):
                counts[symbol] += 1
                found.append(symbol)
        return found

    def numbers(self, name, count):
        lengths = self.learned(name, count, 48)
        bits = self.raw_list([length - 1 for length in lengths])
        return [2 ** (length - 1) + low if length else 0 for length, low in zip(lengths, bits, strict=True)]

    def number(self, name):
        return self.numbers(name, 1)[0]

    def positions(self, elements=None):
        gaps = self.numbers("gaps", self.number("outliers"))
        return [total - 1 for total in accumulate(gap + 1 for gap in gaps)]

    def count(self):
        a = 0
        while a < 6 and self.raw(1):
            a += 1
        d = 2**a - 1 + self.raw(a)
        return 2**d - 1 + self.raw(d)

    def labels(self, elements):
        run, parts = self.count() + 1, self.count() + 1
        served = [1] * parts
        if self.raw(1):
            served = [number + 1 for number in self.numbers("run lengths", self.count())]
            served.append(parts - sum(served))
        least, n = self.raw(8), self.count() + 1
        added = self.learned(("labels", n), len(served), n) if n > 1 else [0] * len(served)
        by_part = [least + value for value, count in zip(added, served, strict=True) for _ in range(count)]
        return [by_part[i // run % parts] for i in range(elements)]


class RangeSymbols(Symbols):
    """The range coder of version 3."""

    def __init__(self, data):
        self.data, self.counts, self.seen, self.kept = data, {}, {}, {}
        self._start(0)

    def _bytes(self, start, count):
        return int.from_bytes(self.data[start : start + count].ljust(count, b"\0"), "big")

    def _start(self, position):
        self.offset, self.width, self.position = self._bytes(position, 7), 2**56, position + 7

    def _point(self):
        return min(self.offset // (self.width >> 24), TOTAL - 1)

    def _take(self, start, frequency):
        unit = self.width >> 24
        self.offset -= unit * start
        self.width = self.width - unit * start if start + frequency == TOTAL else unit * frequency
        while self.width <= 2**48:
            self.offset = self.offset * 256 + self._bytes(self.position, 1)
            self.width, self.position = self.width * 256, self.position + 1

    def end_packet(self):
        """Start the next packet, and return the position of its first byte."""
        count = 1 if self.width >= 2**49 else 2
        start = self.position - 7 + count
        if not 0 <= self.offset - self._bytes(start, 7 - count) < 256 ** (7 - count):
            raise ValueError("the string does not decode")
        self._start(start)
        return start

    def raw_list(self, widths):
        return [super(RangeSymbols, self).raw_list([width])[0] for width in widths]

    def _adaptive_flag(self, model, place):
        counts = self.seen.setdefault((model, place), [0, 0])
        first = FIRST_CHANCES[model] if place == 0 else 8
        frequency = TOTAL * (16 * counts[1] + first) // (16 * (sum(counts) + 1))
        flag = self.under([TOTAL - frequency, frequency])
        counts[flag] += 1
        if sum(counts) == 256:
            counts[:] = counts[0] // 2, counts[1] // 2
        return flag

    def adaptive(self, model):
        d = 0
        while d < 47 and self._adaptive_flag(model, min(d, 14)):
            d += 1
        return 2 ** (d - 1) + self.raw(d - 1) if d else 0

    def signed(self, model):
        size = self.adaptive(model)
        return -size if size and self._adaptive_flag(model, 15) else size

    def positions(self, elements, model="positions"):
        found, last = [], -1
        for remaining in range(self.adaptive(model), 0, -1):
            d = ((elements - last) // (remaining + 1)).bit_length() + self.signed("gap")
            last += 2 ** (d - 1) + self.raw(d - 1)
            found.append(last)
        return found
