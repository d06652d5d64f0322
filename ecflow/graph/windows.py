"""Reading any window of a dask array from inside a task.

If two passes shared the array's own tasks, dask would hold the whole cube between them, and sharing halos
would hold rows of chunks. So each task reads for itself: straight from the file where there is one, or else by
running a private copy of the tasks behind the chunks that it touches.
"""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import dask.array as da
import dask.core
import numpy as np
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode, GraphNode, TaskRef
from dask.typing import Key

from ecflow.graph.tasks import Call, Graph, call, edges_of, listed
from ecflow.internals import graph_nodes
from ecflow.model.cube import PixelSource, plain_array

# A task that draws on more chunks than this and feeds more than this is a reduction. Running it again for each
# tile would take quadratic time, and its result is small, so it is computed once and shared.
FEW_CHUNKS = 9


def source_of(array: da.Array) -> PixelSource | None:
    """The file behind an array, if the array is that file and nothing more."""
    key = f"original-{array.name}"
    layer = array.dask.layers.get(key)
    source = None if layer is None else layer.get(key)
    source = source.value if isinstance(source, DataNode) else source
    return source if isinstance(source, PixelSource) and source.shape == array.shape else None


def sources_behind(arrays: Iterable[da.Array]) -> list[PixelSource]:
    """Every file that these arrays are computed from, however they were sliced or changed."""
    layers = {name: layer for array in arrays for name, layer in array.dask.layers.items()}
    nodes = (
        node for layer in layers.values() if isinstance(layer, MaterializedLayer) for node in layer.values()
    )
    values = (node.value if isinstance(node, DataNode) else node for node in nodes)
    # A mask is one band of a source.
    held = (value if isinstance(value, PixelSource) else getattr(value, "source", None) for value in values)
    return list({id(source): source for source in held if isinstance(source, PixelSource)}.values())


def slices_of(array: da.Array, axis: int) -> Iterator[da.Array]:
    """Along an axis, each with only its own tasks. Sharing the whole graph, they would take quadratic time."""
    raw = dict(array.__dask_graph__())
    nodes = graph_nodes(raw)
    for number in range(array.shape[axis]):
        part = array[(slice(None),) * axis + (number,)]
        own = graph_nodes(dict(part.dask.layers[part.name]))
        inputs = _upstream(nodes, {key for node in own.values() for key in node.dependencies}, stop=set())
        tasks = {key: nodes.get(key, raw[key]) for key in inputs if key in raw} | own
        yield da.Array(tasks, part.name, part.chunks, meta=da.utils.meta_from_array(part))


class Windows:
    """Makes, for any window of an array, a task argument that becomes a function to read it."""

    def __init__(self, graph: Graph, array: da.Array, once: bool = False) -> None:
        """With `once`, the array's chunks are computed once and kept: for one that is small but costly."""
        self._array = array
        self._source = source_of(array)
        if self._source is not None:
            self._source_ref = graph.branch(array.name).constant("source", self._source)
            return
        self._edges = edges_of(array.chunks)
        raw = dict(array.__dask_graph__())
        self._nodes = graph_nodes(raw)
        if once:
            self._shared = set(dask.core.flatten(array.__dask_keys__()))
        else:
            # The chunks of a persisted array are futures, which have no node.
            self._shared = _shared_keys(self._nodes, array.name) | (raw.keys() - self._nodes.keys())
        for key in _upstream(self._nodes, self._shared, stop=set()):
            graph.tasks[key] = self._nodes.get(key, raw.get(key))

    def reader(self, *window: slice) -> Call:
        if self._source is not None:
            return call(partial, _read_source, self._source_ref, window)
        pieces, needed = [], set()
        for parts in itertools.product(*map(overlaps, self._edges, window)):
            index, inside, destination = zip(*parts, strict=True)
            key = (self._array.name, *index)
            keys = _upstream(self._nodes, [key], stop=self._shared)
            needed |= keys & self._shared
            pieces.append(_Piece(key, {k: self._nodes[k] for k in keys - self._shared}, inside, destination))
        shared = sorted(needed, key=str)
        assembly = _Assembly(pieces, shared, tuple(s.stop - s.start for s in window), self._array.dtype)
        return call(partial, assembly, listed(map(TaskRef, shared)))


def _read_source(source: PixelSource, window: tuple[slice, ...]) -> np.ndarray:
    return source.read(*window)


@dataclass(frozen=True)
class _Piece:
    key: Key
    tasks: dict[Key, GraphNode]
    inside: tuple[slice, ...]
    destination: tuple[slice, ...]

    def compute(self, shared: dict[Key, np.ndarray]) -> np.ndarray:
        chunk = dask.core.get(self.tasks, [self.key], dict(shared))[0] if self.tasks else shared[self.key]
        return plain_array(chunk[self.inside])


@dataclass(frozen=True)
class _Assembly:
    pieces: list[_Piece]
    shared_keys: list[Key]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, shared_values: list[np.ndarray]) -> np.ndarray:
        shared = dict(zip(self.shared_keys, shared_values, strict=True))
        if len(self.pieces) == 1:
            return self.pieces[0].compute(shared)
        window = np.empty(self.shape, self.dtype)
        for piece in self.pieces:
            values = piece.compute(shared)
            window = window.astype(np.result_type(window, values), copy=False)
            window[piece.destination] = values
        return window


def overlaps(edges: list[int], part: slice) -> list[tuple[int, slice, slice]]:
    """Each chunk that a stretch of one axis touches, with the overlap within the chunk and the stretch."""
    found = []
    for index in range(bisect.bisect_right(edges, part.start) - 1, bisect.bisect_left(edges, part.stop)):
        edge = edges[index]
        start, stop = max(edge, part.start), min(edges[index + 1], part.stop)
        if start < stop:
            found.append(
                (index, slice(start - edge, stop - edge), slice(start - part.start, stop - part.start))
            )
    return found


def _upstream(nodes: Mapping[Key, GraphNode], keys: Iterable[Key], stop: set[Key]) -> set[Key]:
    found, waiting = set(keys), list(keys)
    while waiting:
        key = waiting.pop()
        if key in nodes and key not in stop:
            new = nodes[key].dependencies - found
            found |= new
            waiting.extend(new)
    return found


def _shared_keys(nodes: Mapping[Key, GraphNode], name: str) -> set[Key]:
    """What is not run again for each tile: data, futures, reductions and peer-to-peer rechunks."""
    inputs = {key: {k for k in node.dependencies if k in nodes} for key, node in nodes.items()}
    shared = {k for node in nodes.values() for k in node.dependencies if k not in nodes}
    shared |= {key for key, node in nodes.items() if isinstance(node, DataNode)}
    # What follows a shuffle's barrier can be fetched only once.
    barriers = {key for key, node in nodes.items() if getattr(node, "block_fusion", False)}
    shared |= {key for key, sources in inputs.items() if sources & barriers}
    order = dask.core.toposort(nodes, dependencies=inputs)

    def widen(reached: set[Key], more: set[Key]) -> None:
        if len(reached) <= FEW_CHUNKS:
            reached.update(itertools.islice(more, FEW_CHUNKS + 1))

    draws_on: dict[Key, set[Key]] = {}
    for key in order:
        draws_on[key] = set()
        for source in inputs[key] - shared:
            widen(draws_on[key], draws_on[source])
        draws_on[key] = draws_on[key] or {key}
    feeds: dict[Key, set[Key]] = {key: set() for key in order}
    for key in reversed(order):
        if isinstance(key, tuple) and key[0] == name:
            feeds[key].add(key[:3])
        if len(feeds[key]) > FEW_CHUNKS and len(draws_on[key]) > FEW_CHUNKS:
            shared.add(key)
        if key not in shared:
            for source in inputs[key]:
                widen(feeds[source], feeds[key])
    return shared
