"""The product of a symmetric Toeplitz matrix with a grid vector, by FFT.

The grid is a set of lines along its last axis, and the product has three stages:

1. Transform each line, and transpose, so that each frequency holds a value per line.
2. For each frequency, convolve over the other axes: pad, transform, multiply by the symbol,
   transform back and crop, all within a block that fits the cache.
3. Transpose back, and invert the first transform.

Lines of zero padding are never transformed or stored. Under MPI, a rank takes a slab of lines
in stages 1 and 3 and a range of frequencies in stage 2, and the transposes are all-to-all.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

from mpi4py import MPI

import numpy as np
from scipy import fft

from dolfinx_gofd._util.jit import compiled
from dolfinx_gofd.grid.grid import slab_offsets, split_evenly

# The type-1 cosine transform of a block of entries of the given shape, for a slice of the
# frequencies along the first axis.
type Symbol = Callable[[Sequence[int], slice], np.ndarray]

_BLOCK_BYTES = 2**19
_MESSAGE_BYTES = 2**16
_POINTS_PER_THREAD = 2**16


class Toeplitz:
    """Applies the matrix to vectors that are divided among ranks as ``slab_offsets`` says.

    Args:
        symbol: The matrix, as the cosine transform of its entries.
        shape: The grid's shape.
        comm: The ranks that hold the slabs.
        distributed: Whether the ranks share the transforms, or each gathers the whole grid.
            A one-dimensional grid is a single line, and is always gathered.
        threads: The most threads that this rank may use.
    """

    def __init__(
        self,
        symbol: Symbol,
        shape: tuple[int, ...],
        comm: MPI.Comm,
        distributed: bool,
        threads: int = 1,
    ) -> None:
        self._comm = comm
        self._offsets = slab_offsets(shape, comm.size)
        self._team = comm if distributed and len(shape) > 1 else MPI.COMM_SELF
        self._gathered = np.empty(math.prod(shape)) if self._team.size < comm.size else None
        self._threads = max(min(threads, math.prod(shape) // _POINTS_PER_THREAD), 1)

        *self._outer, self._length = shape
        # T is even, so a period of 2 (n - 1) is enough to keep the images apart.
        *periods, self._period = (2 * fft.next_fast_len(max(n - 1, 1), real=True) for n in shape)
        self._lines = slab_offsets(shape, self._team.size) // self._length
        self._frequencies = split_evenly(self._period // 2 + 1, self._team.size)
        own = slice(*self._frequencies[self._team.rank : self._team.rank + 2])
        self._symbol = symbol([n // 2 + 1 for n in (self._period, *periods)], own)
        if len(shape) == 1:
            return

        self._spectrum = np.empty((len(self._symbol), self._lines[-1]), complex)
        self._line_block = _block_size(self._period // 2, 16)
        # In 2D a few lines at once fill the vector registers; in 3D one plane does.
        planes = _block_size(math.prod(periods), 8 if len(shape) == 2 else 1)
        self._work = np.empty((self._threads, planes, *periods), complex)
        if self._team.size > 1:
            # Transposing in rounds keeps the buffers small beside the spectrum.
            blocks = math.ceil(self._team.size * _MESSAGE_BYTES / _BLOCK_BYTES)
            self._round = min(self._line_block * max(blocks, 2 * threads), self._lines[1])
            self._round = comm.allreduce(int(self._round), MPI.MIN)
            self._by_line = np.empty(self._frequencies[-1] * self._round, complex)
            self._by_frequency = np.empty(len(self._symbol) * self._round * comm.size, complex)

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set ``y`` to the product with ``x``. Both are flat slabs, and may be one. Collective."""
        if np.iscomplexobj(x):
            for part, result in ((x.real, y.real), (x.imag, y.imag)):
                values = np.array(part, dtype=float)
                if self._comm.allreduce(bool(values.any()), MPI.LOR):
                    self.apply(values, values)
                result[:] = values
            return

        own = slice(None)
        if self._gathered is not None:
            self._comm.Allgatherv(x, [self._gathered, np.diff(self._offsets)])
            x, own = self._gathered, slice(*self._offsets[self._comm.rank : self._comm.rank + 2])
        if not self._outer:
            spectrum = fft.rfft(x, self._period) * self._symbol
            y[:] = fft.irfft(spectrum, self._period, overwrite_x=True)[: self._length][own]
            return

        x, y = x.reshape(-1, self._length), y.reshape(-1, self._length)
        if self._team.size > 1:
            self._forward_across_ranks(x)
            self._convolve()
            self._backward_across_ranks(y)
        else:
            self._forward(x, self._spectrum)
            self._convolve()
            first = self._offsets[self._comm.rank] // self._length
            self._backward(self._spectrum[:, first : first + len(y)], y)

    def _forward(self, lines: np.ndarray, spectrum: np.ndarray) -> None:
        def transform(_: int, block: slice) -> None:
            spectrum[:, block] = fft.rfft(lines[block], self._period).T

        self._for_blocks(transform, len(lines), self._line_block)

    def _backward(self, spectrum: np.ndarray, lines: np.ndarray) -> None:
        def transform(_: int, block: slice) -> None:
            lines[block] = fft.irfft(spectrum[:, block].T, self._period)[:, : self._length]

        self._for_blocks(transform, len(lines), self._line_block)

    def _convolve(self) -> None:
        rows, columns = 1 if len(self._outer) == 1 else self._outer[0], self._outer[-1]

        def convolve(thread: int, block: slice) -> None:
            values = self._spectrum[block].reshape(-1, rows, columns)
            work = self._work[thread, : len(values)]
            work = work.reshape(len(values), -1, work.shape[-1])
            symbol = self._symbol[block].reshape(len(values), -1, self._symbol.shape[-1])
            work[:, :rows, :columns] = values
            work[:, :rows, columns:] = 0
            work[:, rows:] = 0
            stages = [(work[:, :rows], 2), (work, 1)][: len(self._outer)]
            for part, axis in stages:
                _transform_in_place(fft.fft, part, axis)
            _multiply_by_even_symbol(work, symbol)
            for part, axis in reversed(stages):
                _transform_in_place(fft.ifft, part, axis)
            values[:] = work[:, :rows, :columns]

        self._for_blocks(convolve, len(self._spectrum), self._work.shape[1])

    def _forward_across_ranks(self, x: np.ndarray) -> None:
        for lines, by_line, by_frequency, pieces in self._rounds():
            self._forward(x[lines], by_line[0])
            self._team.Alltoallv(by_line, by_frequency)
            for stored, received in pieces:
                stored[:] = received

    def _backward_across_ranks(self, y: np.ndarray) -> None:
        for lines, by_line, by_frequency, pieces in self._rounds():
            for stored, sent in pieces:
                sent[:] = stored
            self._team.Alltoallv(by_frequency, by_line)
            self._backward(by_line[0], y[lines])

    def _rounds(self) -> Iterator[tuple[slice, list, list, list]]:
        """Each round's own lines, its two MPI buffers, and the second's pieces of the spectrum."""
        frequencies = len(self._spectrum)
        for start in range(0, self._lines[1], self._round):
            counts = np.clip(np.diff(self._lines) - start, 0, self._round)
            own = counts[self._team.rank]
            total = self._frequencies[-1]
            by_line = self._by_line[: total * own].reshape(total, own)
            by_frequency = self._by_frequency[: frequencies * counts.sum()]
            parts = np.split(by_frequency, frequencies * counts.cumsum()[:-1])
            pieces = [
                (self._spectrum[:, first : first + count], part.reshape(frequencies, count))
                for first, count, part in zip(self._lines[:-1] + start, counts, parts, strict=True)
            ]
            yield (
                slice(start, start + own),
                [by_line, np.diff(self._frequencies) * own],
                [by_frequency, frequencies * counts],
                pieces,
            )

    def _for_blocks(self, action: Callable[[int, slice], None], count: int, size: int) -> None:
        """Call ``action(thread, block)`` for the blocks of a range, shared among the threads."""
        starts = iter(range(0, count, size))

        def work(thread: int) -> None:
            for start in starts:
                action(thread, slice(start, start + size))

        helpers = [_thread_pool().submit(partial(work, i)) for i in range(1, self._threads)]
        work(0)
        for helper in helpers:
            helper.result()


@cache
def _thread_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="gofd")  # started on demand


# A forked child has none of the pool's threads, and would wait for them for ever.
os.register_at_fork(after_in_child=_thread_pool.cache_clear)


def _block_size(complex_numbers: int, multiple: int) -> int:
    return max(_BLOCK_BYTES // (16 * complex_numbers * multiple), 1) * multiple


def _transform_in_place(transform: Callable, values: np.ndarray, axis: int) -> None:
    result = transform(values, axis=axis, overwrite_x=True)
    if not np.may_share_memory(result, values):  # SciPy may, but need not, reuse the input.
        values[:] = result


@compiled(nogil=True)
def _multiply_by_even_symbol(work: np.ndarray, symbol: np.ndarray) -> None:
    """Multiply planes by a symbol of which only the non-negative frequencies are stored."""
    planes, rows, columns = work.shape
    half = symbol.shape[2]
    for k in range(planes):
        for i in range(rows):
            line, factors = work[k, i], symbol[k, i if 2 * i < rows else rows - i]
            for j in range(half):
                line[j] = complex(line[j].real * factors[j], line[j].imag * factors[j])
            for j in range(half, columns):
                factor = factors[columns - j]
                line[j] = complex(line[j].real * factor, line[j].imag * factor)
