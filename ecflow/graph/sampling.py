"""Parts of a large cube: windows, every nth pixel, or some rows. Only those are read, where the file allows."""

import itertools
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from ecflow.graph.schedulers import computed
from ecflow.graph.tasks import Graph, Region, edges_of
from ecflow.graph.tiling import Tile
from ecflow.graph.windows import overlaps, source_of
from ecflow.model.cube import PixelSource, plain_array

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def read_windows(cube: da.Array, windows: Sequence[Tile], bands: slice | None = None) -> list[np.ndarray]:
    """Each window, by default in all bands. Of a file's tile, only the box around the parts that are wanted is read."""
    graph = Graph()
    source = source_of(cube)
    edges = edges_of(cube.chunks)
    bands = bands or slice(0, cube.shape[2])
    # By chunk: the number of a window, and their overlap within the chunk and within the window.
    wanted: dict[tuple[int, ...], list[tuple[int, Region, Region]]] = {}
    for number, window in enumerate(windows):
        for parts in itertools.product(*map(overlaps, edges, (*window, bands))):
            index, inside, destination = zip(*parts, strict=True)
            wanted.setdefault(index, []).append((number, inside, destination))
    reads, file = [], graph.constant("source", source)
    for tile, (index, pieces) in enumerate(wanted.items()):
        insides = [inside for _, inside, _ in pieces]
        corner = [axis[i] for axis, i in zip(edges, index, strict=True)]
        task = (_cut_out, graph.chunk(cube, index)) if source is None else (_read_pieces, file, corner)
        reads.append(graph.add("read-windows", tile, *task, insides))
    dtype = np.result_type(cube.dtype, np.float32)  # a masked pixel is read as NaN
    found = [
        np.empty((y.stop - y.start, x.stop - x.start, bands.stop - bands.start), dtype) for y, x in windows
    ]
    for pieces, values in zip(wanted.values(), graph.gather(reads), strict=True):
        for (number, _, destination), piece in zip(pieces, values, strict=True):
            found[number][destination] = piece
    return found


def read_thinned(cube: da.Array, step: int, bands: list[int]) -> np.ndarray:
    """Some bands of every `step`th row and column, as float32."""
    source = source_of(cube)
    if source is None:
        # Each block is copied, or its view would keep the whole chunk alive.
        thinned = cube[::step, ::step][..., bands].map_blocks(np.array, dtype=cube.dtype)
        return np.asarray(computed(thinned.astype(np.float32)))
    rows, columns = (_thinned(edges, step) for edges in edges_of(cube.chunks[:2]))
    graph = Graph()
    file = graph.constant("source", source)
    tiles = itertools.product(rows, columns)
    reads = [graph.add("read-bands", n, _read_bands, file, *tile, bands) for n, tile in enumerate(tiles)]
    blocks = graph.gather(reads)
    return np.vstack(
        [np.hstack(blocks[at : at + len(columns)]) for at in range(0, len(blocks), len(columns))]
    )


def _thinned(edges: list[int], step: int) -> list[slice]:
    spans = itertools.pairwise(edges)
    return [slice(first, stop, step) for start, stop in spans if (first := start + -start % step) < stop]


def _cut_out(chunk: np.ndarray, pieces: list[Region]) -> list[np.ndarray]:
    return [np.array(plain_array(chunk[piece])) for piece in pieces]


def _read_pieces(source: PixelSource, corner: list[int], pieces: list[Region]) -> list[np.ndarray]:
    spans = np.array([[(part.start, part.stop) for part in piece] for piece in pieces])
    first, last = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    values = source.read(*map(slice, (first + corner).tolist(), (last + corner).tolist()))
    return _cut_out(values, [tuple(itertools.starmap(slice, piece)) for piece in spans - first[:, None]])


def _read_bands(source: PixelSource, rows: slice, columns: slice, bands: list[int]) -> np.ndarray:
    block = source[rows, columns, min(bands) : max(bands) + 1]
    return block[..., np.subtract(bands, min(bands))].astype(np.float32)


def sampled_rows(height: int, share: float) -> np.ndarray:
    """True for this share of the rows, evenly spread but without a period that stripes could match."""
    turns = (np.arange(height) * _GOLDEN_RATIO + 0.5) % 1
    return turns <= np.sort(turns)[int(np.ceil(share * height)) - 1]


def rows_of(array: da.Array, chosen: np.ndarray) -> da.Array:
    rows, source = np.flatnonzero(chosen), source_of(array)
    if source is None:
        return array[rows]
    # Half a tile, so that a small sample still keeps two threads busy.
    chunks: tuple[Any, ...] = (max(array.chunksize[0] // 2, 1), *array.chunks[1:])
    return _ChosenRows(source, rows, edges_of(array.chunks)[0]).as_dask(
        chunks, f"rows-{tokenize(array.name, rows)}"
    )


class _ChosenRows(PixelSource):
    def __init__(self, source: PixelSource, rows: np.ndarray, edges: list[int]) -> None:
        self.source, self.rows = source, rows
        self.shape, self.dtype = (len(rows), *source.shape[1:]), source.dtype
        # A compressed block is decoded whole, so its rows are taken from one read.
        by_position = getattr(source, "blocks", ()) is None
        self.reads = rows - np.arange(len(rows)) if by_position else np.searchsorted(edges, rows, "right")

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        wanted, values = self.rows[rows], None
        starts = [0, *(np.flatnonzero(np.diff(self.reads[rows])) + 1), len(wanted)]
        for start, stop in itertools.pairwise(starts):
            own = wanted[start:stop]
            part = self.source.read(slice(int(own[0]), int(own[-1]) + 1), columns, bands)
            values = np.empty_like(part, shape=(len(wanted), *part.shape[1:])) if values is None else values
            values[start:stop] = part if len(part) == len(own) else part[own - own[0]]
        assert values is not None
        return values
