"""Coding one pass of the Gaussian channel: correct the prior, search for a path, and check its sample.

y, prior ──► shifts ──► corrections ──► one path of cells and steps ──► check ──► z
                                                                          └─► if it fails: hybrid, then dither
"""

from torch_rcc.coding.arithmetic.kernels import Floats, ScaleBins
from torch_rcc.coding.arithmetic.priors import Prior
from torch_rcc.coding.arithmetic.randomness import Key, subkey
from torch_rcc.coding.entropy.deferred import DeferredWriter
from torch_rcc.coding.entropy.packets import PacketReader, PacketWriter
from torch_rcc.coding.format.packets import Model
from torch_rcc.coding.format.trellis import FALLBACK, FEWEST_STAGES, STATE_BITS, Attempt
from torch_rcc.coding.methods import dither, hybrid
from torch_rcc.coding.methods.trellis.cells.tuning import tables_for
from torch_rcc.coding.methods.trellis.check import StringCheck, has_right_power, sums_of
from torch_rcc.coding.methods.trellis.codebook.sizing import tuning_for
from torch_rcc.coding.methods.trellis.codebook.values import table
from torch_rcc.coding.methods.trellis.correction import (
    Correction,
    choose_corrections,
    read_corrections,
    write_corrections,
)
from torch_rcc.coding.methods.trellis.pass_kernels import (
    code_split_and_outliers,
    read_pass,
    sample_and_sums,
    sorted_pass,
)
from torch_rcc.coding.methods.trellis.paths.coding import past_lengths, path_tables, write_path
from torch_rcc.coding.methods.trellis.paths.search import Request, find_path
from torch_rcc.coding.methods.trellis.shifts import Shifted, read_shifts, write_shifts
from torch_rcc.coding.methods.trellis.weak import OUTLIER_SIGMAS, is_spiky
from torch_rcc.coding.settings import Settings

_ROLE = "passes"
_HYBRID, _DITHER = 5, 6  # the labels of their keys, after those of a path
_LEAST_CORRECTED_NATS, _ALWAYS_CORRECTED_NATS = 100.0, 3000.0  # a correction takes 45 bits or more
_PASSES_BETWEEN_TRIES = 64


def encode(writer: PacketWriter, y: Floats, prior: Prior, key: Key, settings: Settings) -> Floats:
    """Send ``y`` and return the sample."""
    shifted = write_shifts(writer, y, prior.scale_bins, past_lengths(writer, _ROLE))
    if len(y) < FEWEST_STAGES:
        return dither.encode(writer, y, Prior(shifted.scale_bins), key)
    corrections = _corrections_for(writer, y, shifted, prior.shape)
    scale_bins, check = write_corrections(writer, corrections, shifted.scale_bins), StringCheck(writer)

    z = _try_path(writer, check, y, scale_bins, shifted.kl_nats, key, settings.effort)
    if z is None:
        z = _fall_back(writer, check, y, scale_bins, key)
        check.add(sums_of(y, z, scale_bins))
    return z


def _corrections_for(writer: PacketWriter, y: Floats, shifted: Shifted, shape: tuple[int, ...]) -> list[Correction]:
    """Return a pass's corrections. Seeking them takes as long as a short pass, so it is seldom tried in those.

    It is always tried in a string's first pass, after a pass that had some, and where the prior is far too narrow.
    """
    if shifted.kl_nats < _LEAST_CORRECTED_NATS:
        return []
    uncorrected = writer.remembered("passes since a correction", 1, int)
    is_due = uncorrected[0] % _PASSES_BETWEEN_TRIES == 0
    is_likely = shifted.kl_nats > _ALWAYS_CORRECTED_NATS or shifted.widened_nats > _LEAST_CORRECTED_NATS
    corrections = choose_corrections(y, shifted.scale_bins, shape) if is_due or is_likely else []
    uncorrected[0] = 0 if corrections else uncorrected[0] + 1
    return corrections


def _try_path(
    writer: PacketWriter, check: StringCheck, y: Floats, scale_bins: ScaleBins, kl_nats: float, key: Key, effort: int
) -> Floats | None:
    """Search for a path. If its sample passes the check, write it and return the sample.

    Where spikes have spoilt a sample, it is searched for again, with more of them named as outliers.
    """
    state_bits, split_sums = STATE_BITS[effort], writer.remembered("split sums", 4)
    tuning, limits = (tuning_for(state_bits, "signal"), tables_for(effort)), list(OUTLIER_SIGMAS)
    while limits:
        parts = sorted_pass(y, scale_bins, kl_nats, split_sums, key, state_bits, limits.pop(0))
        request = Request(parts.targets, parts.searched, parts.strong_y, *tuning)
        found, dithered = find_path(writer, _ROLE, parts.plan, request, key), DeferredWriter()
        if len(exact := parts.exact):
            prior = Prior(parts.path_bins[exact])
            found.values[exact] = dither.encode(dithered, parts.active.y[exact], prior, subkey(key, _DITHER))
        z, sums = sample_and_sums(
            parts.active, scale_bins, parts.path_bins, parts.split, found.values, found.picks, table(False), key
        )
        is_accepted = check.accepts(sums)
        if is_accepted and has_right_power(sums):
            break
        limits = [sigmas for sigmas in limits if is_spiky(parts.targets, sigmas)]
    if not is_accepted:
        return None
    check.add(sums)
    writer.adaptive(Model.ATTEMPT, Attempt.PATH)
    code_split_and_outliers(writer.coder(len(parts.outliers)), parts.split, parts.outliers, len(y))
    write_path(writer, _ROLE, parts.plan, found.notch, found.path)
    dithered.move_to(writer)
    return z


def _fall_back(writer: PacketWriter, check: StringCheck, y: Floats, scale_bins: ScaleBins, key: Key) -> Floats:
    """Send ``y`` by hybrid if that passes the check, and else by dither, which is exact."""
    trial = hybrid.encode(DeferredWriter(), y, Prior(scale_bins), subkey(key, _HYBRID), FALLBACK)
    if check.accepts(sums_of(y, trial, scale_bins)):
        writer.adaptive(Model.ATTEMPT, Attempt.HYBRID)
        return hybrid.encode(writer, y, Prior(scale_bins), subkey(key, _HYBRID), FALLBACK)
    writer.adaptive(Model.ATTEMPT, Attempt.DITHER)
    return dither.encode(writer, y, Prior(scale_bins), subkey(key, _DITHER))


def decode(reader: PacketReader, prior: Prior, key: Key, settings: Settings) -> Floats:
    scale_bins = read_shifts(reader, prior.scale_bins, past_lengths(reader, _ROLE))
    if len(prior) < FEWEST_STAGES:
        return dither.decode(reader, Prior(scale_bins), key)
    scale_bins = read_corrections(reader, scale_bins)
    attempt = reader.adaptive(Model.ATTEMPT, Attempt.DITHER)
    if attempt == Attempt.HYBRID:
        return hybrid.decode(reader, Prior(scale_bins), subkey(key, _HYBRID), FALLBACK)
    if attempt == Attempt.DITHER:
        return dither.decode(reader, Prior(scale_bins), subkey(key, _DITHER))
    tables = path_tables(reader, _ROLE, is_dither=False)
    z, exact, exact_bins = read_pass(reader.coder(), scale_bins, *tables, key, STATE_BITS[settings.effort])
    if len(exact):
        z[exact] = dither.decode(reader, Prior(exact_bins), subkey(key, _DITHER))
    return z
