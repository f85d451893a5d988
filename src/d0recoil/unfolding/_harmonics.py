"""Circular convolution with a banded kernel, as real matrix products."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d0recoil._typing import Floats, Integers
from d0recoil.unfolding import _loops

_BLOCK_ROWS = 16


def band_limits(matrices: Floats) -> Integers:
    """Start and stop of the non-zero entries along the last axis; (0, 0) where there are none."""
    filled = matrices != 0
    start = filled.argmax(axis=-1)
    stop = np.where(filled.any(axis=-1), filled.shape[-1] - filled[..., ::-1].argmax(axis=-1), 0)
    return np.stack([start, stop], axis=-1)


class _Block(NamedTuple):
    rows: slice
    columns: slice
    spectrum: Floats  # (cosine and, unless the kernel is even, sine; harmonic; row; column)


@dataclass(frozen=True)
class Convolution:
    """out[j, m] = Σ kernel[s, m, t] in[j - s, t], with round-off cleared.

    The Fourier transform is itself a matrix product: at these lengths that beats an FFT along a
    strided axis, and half of a mirror-symmetric ring needs only a quarter of the matrix.
    """

    summed: Floats  # the kernel summed over shifts
    blocks: list[_Block]
    waves: Floats  # (cosine and sine, harmonic, circular index), at the centres of the cells
    symmetric: bool

    @classmethod
    def of(cls, kernel: Floats) -> Convolution:
        n_shift = len(kernel)
        symmetric = all(
            (abs(kernel[s] - kernel[-s]) <= _loops.SYMMETRY * kernel[s]).all()
            for s in range(1, (n_shift + 1) // 2)
        )
        if n_shift == 1:
            return cls(kernel[0], [], np.ones((1, 1, 1)), symmetric)
        shifts = 2 * np.arange(n_shift)
        spectrum = np.tensordot(_waves(shifts)[: 1 if symmetric else 2], kernel, axes=1)
        summed = kernel.sum(axis=0)
        return cls(summed, _cut_into_blocks(spectrum, summed), _waves(shifts + 1), symmetric)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.summed.shape

    def transposed(self) -> Convolution:
        blocks = []
        if self.blocks:
            spectrum = np.zeros((*self.blocks[0].spectrum.shape[:2], *self.shape))
            for block in self.blocks:
                spectrum[..., block.rows, block.columns] = block.spectrum
            spectrum[1:] *= -1  # the shift changes sign
            blocks = _cut_into_blocks(spectrum.swapaxes(2, 3), self.summed.T)
        return Convolution(self.summed.T, blocks, self.waves, self.symmetric)

    def __call__(self, part: Floats) -> Floats:
        """Convolve whole rings, or the first halves of mirror-symmetric ones."""
        _, n_harmonics, n_shift = self.waves.shape
        rows, n_in, width = part.shape
        if n_shift == 1:  # sums of the terms themselves, with no round-off to clear
            return self.summed @ part
        copies = n_shift // rows
        # A mirror-symmetric ring has no sines, and its highest cosine vanishes too.
        waves = self.waves if copies == 1 else self.waves[:1, : n_harmonics - 1, :rows]
        parts, n_harmonics, _ = waves.shape

        source = (copies * waves).reshape(-1, rows) @ part.reshape(rows, -1)
        source = source.reshape(parts, n_harmonics, n_in, width)
        product = np.empty((parts, n_harmonics, self.shape[0], width))
        for block in self.blocks:
            spectrum = block.spectrum[:, :n_harmonics]
            inside, out = source[:, :, block.columns], product[:, :, block.rows]
            np.matmul(spectrum[0], inside, out=out)
            if not self.symmetric:
                out[0] -= spectrum[1] @ inside[1]
                out[1] += spectrum[1] @ inside[0]

        # Each harmonic stands for itself and its conjugate, unless the two are the same.
        weights = np.where(2 * np.arange(n_harmonics) % n_shift == 0, 1, 2) / n_shift
        inverse = (waves * weights[:, np.newaxis]).reshape(-1, rows).T
        result: Floats = (inverse @ product.reshape(parts * n_harmonics, -1)).reshape(
            rows, -1, width
        )
        floors = self.summed @ _loops.ring_totals(part) * (copies * _loops.ROUND_OFF)
        # Subnormal numbers have no relative accuracy, so the floor never goes as low as them.
        _loops.clear_round_off(result, np.maximum(floors, 1e-300))
        return result


def _waves(half_steps: Integers) -> Floats:
    """Cosines and sines of each harmonic at positions that are given in half cells."""
    n_shift = len(half_steps)
    # Reduced as integers, since a large angle in floating point has lost digits.
    turns = (np.outer(np.arange(n_shift // 2 + 1), half_steps) + n_shift) % (2 * n_shift) - n_shift
    angles = np.pi / n_shift * turns
    return np.stack([np.cos(angles), np.sin(angles)])


def _cut_into_blocks(spectrum: Floats, summed: Floats) -> list[_Block]:
    blocks = []
    for first in range(0, len(summed), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        columns = slice(*band_limits(summed[rows].sum(axis=0)))
        blocks.append(_Block(rows, columns, np.ascontiguousarray(spectrum[..., rows, columns])))
    return blocks
