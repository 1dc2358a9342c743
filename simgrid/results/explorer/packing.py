"""Time series made small enough for a web page. `series.js` undoes each step.

A series is rounded to 16-bit counts of its resolution, and its changes from one interval to the next are
taken. Neighbours on a feeder, and one element under two controllers, change much alike, so a multiple of an
earlier series' changes is subtracted. What is left is mostly near zero, and is deflated. Only the rounding
loses anything: the integer arithmetic wraps around in the same way on both sides.
"""

import zlib
from collections.abc import Sequence

import numpy as np

_MISSING, _LARGEST = -32768, 32767  # the count that stands for NaN, and the largest of any value
_GAIN_BITS = 8  # a gain is an integer number of 256ths
_LARGEST_GAIN = 2**14  # so that its product with a change fits 32 bits
_SAMPLE = 768  # intervals on which the earlier series are compared


class Packer:
    """Collects series. `index` has [first byte, bytes, resolution, earlier series or -1, gain] for each."""

    def __init__(self) -> None:
        self.index: list[tuple[int, int, float, int, int]] = []
        self.data = bytearray()

    def roll_back(self, count: int) -> None:
        """Drop all series but the first `count`."""
        if count < len(self.index):
            del self.data[self.index[count][0] :], self.index[count:]

    def append(self, residual: np.ndarray, resolution: float, earlier: int, gain: int) -> int:
        """Store 16-bit residuals, and return the series' number. Zeros take no bytes."""
        packed = b""
        if residual.any():
            # The sign goes to the lowest bit and the high bytes go last, where they make long runs of zeros.
            folded = ((residual << 1) ^ (residual >> 15)).view(np.uint16)
            deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
            packed = deflate.compress(folded.astype(np.uint8).tobytes()) + deflate.flush(zlib.Z_BLOCK)
            packed += deflate.compress((folded >> 8).astype(np.uint8).tobytes()) + deflate.flush()
        self.index.append((len(self.data), len(packed), resolution, earlier, gain))
        self.data += packed
        return len(self.index) - 1


class Family:
    """The series of one table, which may predict each other. Each run has up to `capacity` of them."""

    def __init__(self, packer: Packer, resolution: float, lengths: Sequence[int], capacity: int) -> None:
        self._packer, self._resolution = packer, resolution
        # Seeded, and not evenly spaced, since an even sample could meet only the nights.
        self._sample = np.unique(np.random.default_rng(0).integers(1, max(*lengths, 2), _SAMPLE))
        self._sampled = np.zeros((len(lengths), capacity, len(self._sample)), np.float32)
        self._squares = np.zeros((len(lengths), capacity), np.float32)
        self._earlier: list[list[tuple[int, np.ndarray]]] = [[] for _ in lengths]  # number and changes

    def add(self, values_by_run: Sequence[np.ndarray | None]) -> list[int]:
        """Pack one column of each run that has it. Returns the series' numbers, or -1."""
        present = [values for values in values_by_run if values is not None]
        peak = max((np.fmax.reduce(abs(values), initial=0.0) for values in present), default=0.0)
        resolution = self._resolution
        while min(peak, 1e30) > _LARGEST * resolution:
            resolution *= 10
        numbers: list[int] = []
        twins: list[tuple[int, np.ndarray]] = []  # this column in earlier runs
        for run, values in enumerate(values_by_run):
            if values is None:
                numbers.append(-1)
                continue
            counts = np.rint(values * np.float32(1 / resolution))
            counts[~np.isfinite(counts)] = _MISSING
            changes = counts.astype(np.int16)
            changes[1:] -= changes[:-1].copy()
            options = [(changes, -1, 0)]
            for number, other in twins[:1] + twins[1:][-1:]:
                if len(other) == len(changes):
                    options.append((changes - other, number, 1 << _GAIN_BITS))
            options += self._from_neighbour(run, changes)
            residual, earlier, gain = min(options, key=lambda option: self._bits(option[0]))
            numbers.append(self._packer.append(residual, resolution, earlier, gain))
            twins.append((numbers[-1], changes))
            self._earlier[run].append(twins[-1])
        return numbers

    def _from_neighbour(self, run: int, changes: np.ndarray) -> list[tuple[np.ndarray, int, int]]:
        """The residual against the run's earlier series that explains most of this one, by least squares."""
        count, sampled = len(self._earlier[run]), changes.take(self._sample, mode="clip").astype(np.float32)
        self._sampled[run, count], self._squares[run, count] = sampled, sampled @ sampled
        if not count or not self._squares[run, count]:
            return []
        products = self._sampled[run, :count] @ sampled
        gains = products / self._squares[run, :count].clip(1)
        best = np.argmax(gains * products)
        gain = int(np.clip(np.rint(gains[best] * (1 << _GAIN_BITS)), -_LARGEST_GAIN, _LARGEST_GAIN))
        number, other = self._earlier[run][best]
        predicted = (other * np.int32(gain) + (1 << _GAIN_BITS - 1)) >> _GAIN_BITS
        return [(changes - predicted.astype(np.int16), number, gain)]

    def _bits(self, residual: np.ndarray) -> float:
        """Roughly what the residual takes once deflated."""
        return float(np.log2(1 + 4 * abs(residual.take(self._sample, mode="clip").astype(np.float32))).sum())
