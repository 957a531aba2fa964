import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torch_rcc import RCCError
from torch_rcc.coding.arithmetic.priors import Prior, scale_bins_of
from torch_rcc.coding.entropy.ans import AnsReader, AnsWriter
from torch_rcc.coding.entropy.cells import read_cells, write_cells
from torch_rcc.coding.entropy.symbols import TOTAL


class PlainReader:
    """The entropy decoder as docs/format.md states it, with no library."""

    def __init__(self, data):
        self.words = np.frombuffer(data + bytes(-len(data) % 4), "<u4").tolist()
        self.state = 0
        self.refill()
        self.refill()

    def refill(self):
        if self.state < 2**32 and self.words:
            self.state = self.state << 32 | self.words.pop()

    def decode(self, frequencies):
        stops, quantile = np.cumsum(frequencies), self.state % TOTAL
        symbol = int(np.searchsorted(stops, quantile, "right"))
        self.state = (
            self.state // TOTAL * int(frequencies[symbol]) + quantile - int(stops[symbol] - frequencies[symbol])
        )
        self.refill()
        return symbol


def test_the_documented_decoder_reads_the_bytes():
    random = np.random.default_rng(0)
    weights, chances = random.random(9) ** 6, random.random(300)
    symbols, flags, raw = random.integers(0, 9, 300), random.random(300) < chances, random.integers(0, 32, 50)
    writer = AnsWriter()
    writer.symbols(symbols, weights)
    writer.flags(flags, chances)
    writer.raw(raw, np.full(50, 5))
    reader = PlainReader(writer.finish())
    edges = np.floor(np.cumsum(weights) / np.cumsum(weights)[-1] * (TOTAL - 9))
    assert [reader.decode(np.diff(edges, prepend=0) + 1) for _ in symbols] == symbols.tolist()
    ones = np.floor(chances * (TOTAL - 2)) + 1
    assert [reader.decode([TOTAL - one, one]) for one in ones] == flags.tolist()
    assert [reader.decode([TOTAL // 32] * 32) for _ in raw] == raw.tolist()
    assert (reader.state, reader.words) == (0, [])


@given(st.lists(st.integers(0, 2**47 - 1), max_size=40))
def test_numbers_come_back(values):
    writer = AnsWriter()
    writer.numbers("n", np.array(values, np.int64))
    reader = AnsReader(writer.finish())
    assert reader.numbers("n", len(values)).tolist() == values
    reader.finish()


def test_a_count_past_its_limit_is_refused():
    writer = AnsWriter()
    writer.number("the count", 11)
    with pytest.raises(RCCError, match="the count is 11"):
        AnsReader(writer.finish()).number("the count", 10)


def test_indices_cost_less_than_under_the_papers_zipf_law():
    random = np.random.default_rng(0)
    indices = random.geometric(2.0 ** -random.normal(7, 2, 5000).clip(0)) - 1
    writer = AnsWriter()
    writer.numbers("indices", indices)
    assert 8 * len(writer.finish()) < -stats.zipf.logpmf(indices + 1, 1 + 1 / 8.53).sum() / np.log(2)


def code_cells(cells, edges, widths):
    prior, writer = Prior(scale_bins_of(np.ones(len(cells)))), AnsWriter()
    write_cells(writer, cells, prior, edges, widths)
    data = writer.finish()
    assert (read_cells(AnsReader(data), prior, edges, widths) == cells).all()
    return 8 * len(data)


def test_cells_cost_their_information():
    random = np.random.default_rng(0)
    widths = np.exp(random.uniform(-6, 2, 20_000))
    edges = -random.random(20_000) * widths
    cells = np.floor((random.normal(size=20_000) - edges) / widths).astype(np.int64)
    masses = stats.norm.cdf(edges + (cells + 1) * widths) - stats.norm.cdf(edges + cells * widths)
    assert code_cells(cells, edges, widths) == pytest.approx(-np.log2(masses).sum(), rel=0.002)


def test_a_far_cell_costs_its_logarithm():
    assert code_cells(np.array([-(2**40) - 7]), np.array([-0.5]), np.array([1.0])) < 200
