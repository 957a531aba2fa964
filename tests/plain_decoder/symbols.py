"""The section "Symbols"."""

import math
import struct
from itertools import accumulate, pairwise

TOTAL = 2**24


class Symbols:
    def __init__(self, data):
        self.words = [value for (value,) in struct.iter_unpack("<I", data + bytes(-len(data) % 4))]
        self.state, self.counts = 0, {}
        self._refill()

    def _refill(self):
        while self.state < 2**32 and self.words:
            self.state = (self.state << 32) | self.words.pop()

    def _take(self, start, frequency):
        self.state = (self.state >> 24) * frequency + self.state % TOTAL - start
        self._refill()

    def _under(self, frequencies):
        start = 0
        for symbol, frequency in enumerate(frequencies):
            if self.state % TOTAL < start + frequency:
                self._take(start, frequency)
                return symbol
            start += frequency
        raise ValueError("the frequencies do not sum to 2^24")

    def weighted(self, weights, count):
        running = list(accumulate(weights))
        edges = [0, *(math.floor(each / running[-1] * (TOTAL - len(weights))) for each in running)]
        frequencies = [high - low + 1 for low, high in pairwise(edges)]
        return [self._under(frequencies) for _ in range(count)]

    def flag(self, chance):
        frequency = math.floor(chance * (TOTAL - 2)) + 1
        return self._under([TOTAL - frequency, frequency])

    def raw(self, width):
        return self.raw_list([width])[0]

    def raw_list(self, widths):
        values = [0] * len(widths)
        for shift in range(0, max(widths, default=0), 16):
            for i, width in enumerate(widths):
                if width > shift:
                    frequency = TOTAL >> min(width - shift, 16)
                    symbol = self.state % TOTAL // frequency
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

    def positions(self):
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
