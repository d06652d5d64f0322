"""A dask graph under construction, and the computing of several results from one graph."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeAlias, TypeVar

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key
from numpy.typing import ArrayLike, DTypeLike

from ecflow.graph.schedulers import computed, current_scheduler

T = TypeVar("T")
# As an argument of a task, a Ref becomes another task's result, and a Call is worked out on the spot.
Ref: TypeAlias = TaskRef
Call: TypeAlias = Task
Region = tuple[slice, ...]
Chunks = tuple[tuple[int, ...], ...]

_LAYER_PREFIX = "ecflow-"
FAN_IN = 4
# A pass keeps at least this many tasks, and this many for each of the cluster's threads.
FEWEST_TASKS = 1024
TASKS_A_THREAD = 4


def tiles_a_task(tiles: int) -> int:
    """So that a giant scene does not swamp the scheduler. A power of `FAN_IN` keeps the order of the sums."""
    client = current_scheduler().client if tiles >= FAN_IN * FEWEST_TASKS else None
    threads = sum(client.nthreads().values()) if client else 1
    batch = 1
    while tiles >= FAN_IN * batch * max(FEWEST_TASKS, TASKS_A_THREAD * threads):
        batch *= FAN_IN
    return batch


def call(function: Callable[..., object], *arguments: object) -> Call:
    return Task(None, function, *arguments)


def listed(items: Iterable[object]) -> Call:
    """An argument that becomes a list. A Ref or a Call inside a plain list would be left as it is."""
    return List(*items)


def regions(chunks: Chunks) -> list[Region]:
    """The slices of each chunk, in C order."""
    return da.core.slices_from_chunks(chunks)


def edges_of(chunks: Chunks) -> list[list[int]]:
    """Along each axis, where each chunk starts, and then where the last one stops."""
    return [[0, *itertools.accumulate(sizes)] for sizes in chunks]


def runs_detection(array: object) -> bool:
    """Whether each read of an array runs ecflow's passes over a scene again."""
    return isinstance(array, da.Array) and any(name.startswith(_LAYER_PREFIX) for name in array.dask.layers)


def _merge_records(records: list[Any]) -> object:
    present = [record for record in records if record is not None]
    return reduce(lambda first, second: first.merge(second), present) if present else None


@dataclass(frozen=True)
class Lazy(Generic[T]):
    """A value that a graph will give."""

    delayed: Delayed

    def compute(self) -> T:
        delayed = self.delayed
        if current_scheduler().client:
            # dask would send the scheduler every task and value, and cull them only there.
            needed = delayed.dask.cull({delayed.key})
            (last,) = (name for name in needed.layers if name.startswith(delayed.key))
            delayed = Delayed(delayed.key, needed, layer=last)
        return computed(delayed)  # type: ignore[return-value]


class Graph:
    """Tasks by key. `token` must differ between graphs whose tasks of one name would differ.

    Tasks run with BLAS on one thread. A graph without a token is for one use, and leaves BLAS alone.
    """

    def __init__(self, token: str | None = None, tasks: dict[Key, object] | None = None) -> None:
        self.token = uuid.uuid4().hex if token is None else token
        self.tasks = {} if tasks is None else tasks
        self._wrapper = () if token is None else (run_task,)
        self._inputs: dict[Key, da.Array | Delayed] = {}

    @property
    def name(self) -> str:
        """Of the layer that holds these tasks."""
        return f"{_LAYER_PREFIX}{self.token}"

    def branch(self, token: str) -> "Graph":
        """The same graph, naming new tasks by another token."""
        return Graph(token, self.tasks)

    def add(self, name: str, index: int | None, function: Callable[..., object], *arguments: object) -> Ref:
        key: Key = f"{name}-{self.token}" if index is None else (f"{name}-{self.token}", index)
        self.tasks[key] = Task(key, *self._wrapper, function, *arguments)
        return TaskRef(key)

    def copy(self, token: str) -> "Graph":
        """As `branch`, but new tasks leave this graph as it is."""
        return Graph(token, dict(self.tasks))

    def constant(self, name: str, value: object) -> Ref:
        """A value that many tasks use, sent to each worker once."""
        key = f"{name}-{self.token}"
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def whole(self, name: str, array: ArrayLike) -> Ref:
        """A small array, lazy or not, in one piece."""
        if not isinstance(array, da.Array):
            return self.constant(name, np.asarray(array))
        single = _in_one_chunk(array)
        self.tasks.update(single.__dask_graph__())
        return TaskRef((single.name, *[0] * single.ndim))

    def chunk(self, array: da.Array, index: Sequence[int] = ()) -> Ref:
        """One chunk of an array, for a graph that ends in `lazy` or `gather`."""
        self._inputs[array.name] = array
        return TaskRef((array.name, *index))

    def value(self, lazy: "Lazy[T] | da.Array") -> Ref:
        """All of a lazy value or array, for a graph that ends in `lazy` or `gather`."""
        if isinstance(lazy, da.Array):
            return self.chunk(_in_one_chunk(lazy), [0] * lazy.ndim)
        self._inputs[lazy.delayed.key] = lazy.delayed
        return TaskRef(lazy.delayed.key)

    def chunks(self, array: da.Array) -> list[tuple[Region, Ref]]:
        """Every chunk of an array with its place, for a graph that ends in `lazy` or `gather`."""
        refs = (self.chunk(array, index) for index in np.ndindex(array.numblocks))
        return list(zip(regions(array.chunks), refs, strict=True))

    def origin(self, chunk: Ref) -> Key:
        """The task from which a `chunk` of one of ecflow's arrays is picked, or else the chunk's own."""
        picking = self._picking(chunk)
        return picking.args[1].key if picking else chunk.key

    def inlined(self, chunks: Sequence[Ref]) -> Call | None:
        """An argument that becomes the list of these chunks of one `origin`, by running that task on the spot."""
        pickings = [picking for chunk in chunks if (picking := self._picking(chunk))]
        if len(pickings) < len(chunks):
            return None
        array, key = self._inputs[chunks[0].key[0]], self.origin(chunks[0])  # type: ignore[index]
        (layer,) = array.dask.dependencies[array.name]
        task = array.dask.layers[layer][key]
        return call(_pick_each, [picking.args[0] for picking in pickings], call(task.func, *task.args))

    def _picking(self, chunk: Ref) -> Task | None:
        name = chunk.key[0]  # type: ignore[index]
        layer = self._inputs[name].dask.layers.get(name)
        task = layer.get(chunk.key) if isinstance(layer, MaterializedLayer) else None
        return task if isinstance(task, Task) and task.func is _pick else None

    def merge(
        self,
        name: str,
        parts: Sequence[Ref],
        join: Callable[..., object] = _merge_records,
        fan_in: int = FAN_IN,
        first: int = 0,
    ) -> Ref:
        """Reduce in a tree. Its shape is fixed, so the rounding is the same on every scheduler.

        `join` makes one record of a list. By default it chains their `merge` methods, and skips None.
        Tasks are numbered from `first`, so that several trees can share a name.
        """
        level = 0
        while len(parts) > 1:
            groups = (listed(parts[start : start + fan_in]) for start in range(0, len(parts), fan_in))
            parts = [self.add(f"{name}-{level}", first + i, join, group) for i, group in enumerate(groups)]
            level += 1
        return parts[0]

    def reduce(
        self,
        name: str,
        calls: Sequence[Call],
        join: Callable[..., object] = _merge_records,
        tiles_each: int = 1,
    ) -> Ref:
        """Work out the calls and `merge` them. Where they are very many, one task does a whole branch of the tree."""
        batch = tiles_a_task(len(calls) * tiles_each)
        while tiles_each < batch:
            calls = [
                call(join, listed(calls[start : start + FAN_IN])) for start in range(0, len(calls), FAN_IN)
            ]
            tiles_each *= FAN_IN
        parts = [self.add(name, number, one.func, *one.args) for number, one in enumerate(calls)]
        return self.merge(f"merge-{name}", parts, join)

    def settle(self, refs: Sequence[Ref]) -> list[Any]:
        """Compute these tasks now, and keep their values in their place."""
        values = Graph(None, dict(self.tasks)).gather(refs)
        self.tasks.update(
            {ref.key: DataNode(ref.key, value) for ref, value in zip(refs, values, strict=True)}
        )
        return values

    def lazy(self, function: Callable[..., T], *arguments: object) -> Lazy[T]:
        """End the graph with one last task."""
        name = f"result-{self.token}"
        self.add("result", None, function, *arguments)
        inputs: list[Any] = list(self._inputs.values())
        return Lazy(Delayed(name, HighLevelGraph.from_collections(name, self.tasks, inputs)))

    def gather(self, refs: Iterable[Ref]) -> list[Any]:
        """End the graph, and compute these."""
        return self.lazy(list, listed(refs)).compute()

    def array(
        self, name: str, parts: Sequence[Ref], pick: Callable[..., object], chunks: Chunks, dtype: DTypeLike
    ) -> da.Array:
        """The array whose chunks, in C order, are `pick` of each part. Add no task after this."""
        name = f"{name}-{self.token}"
        keys = [(name, *index) for index in np.ndindex(*map(len, chunks))]
        layer = {key: Task(key, _pick, pick, part) for key, part in zip(keys, parts, strict=True)}
        return self._array(name, MaterializedLayer(layer), chunks, dtype)

    def small_array(
        self, name: str, part: Ref, pick: Callable[..., object], shape: tuple[int, ...], dtype: DTypeLike
    ) -> da.Array:
        return self.array(name, [part], pick, tuple((size,) for size in shape), dtype)

    def array_on_demand(
        self, name: str, call_for: Callable[[Region], Call], chunks: Chunks, dtype: DTypeLike
    ) -> da.Array:
        """An array of too many chunks to list. A chunk's task is made only when it is asked for."""
        name = f"{name}-{self.token}"
        return self._array(name, _OnDemand(name, call_for, chunks), chunks, dtype)

    def _array(self, name: str, layer: Layer, chunks: Chunks, dtype: DTypeLike) -> da.Array:
        layers = {self.name: MaterializedLayer(self.tasks), name: layer}
        graph = HighLevelGraph(layers, {self.name: set(), name: {self.name}})
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def compute(*items: object) -> list[Any]:
    """Compute Lazy values and arrays in one graph, so that what they share is worked out once.

    Anything else comes back as it is.
    """
    graph = Graph()
    refs = {place: graph.value(item) for place, item in enumerate(items) if isinstance(item, Lazy | da.Array)}
    values = dict(zip(refs, graph.gather(refs.values()), strict=True))
    return [values.get(place, item) for place, item in enumerate(items)]


def run_task(function: Callable[..., T], *arguments: object) -> T:
    from ecflow.kernels.blas import single_threaded  # loads SciPy, which opening a store does not need

    # Bands that will be dropped carry NaN through the sums.
    with single_threaded(), np.errstate(invalid="ignore"):
        return function(*arguments)


def _pick(pick: Callable[[object], T], record: object) -> T:
    return pick(record)


def _pick_each(picks: list[Callable[[object], T]], record: object) -> list[T]:
    return [pick(record) for pick in picks]


def _in_one_chunk(array: da.Array) -> da.Array:
    return array.rechunk(-1, method="tasks") if array.ndim else array


class _OnDemand(Layer):
    has_legacy_tasks = False  # type: ignore[assignment]

    def __init__(self, name: str, call_for: Callable[[Region], Call], chunks: Chunks) -> None:
        super().__init__()
        self._name, self._call_for = name, call_for
        self._edges, self._grid = edges_of(chunks), tuple(map(len, chunks))

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and key[0] == self._name

    def __getitem__(self, key: Any) -> Task:
        if key not in self:
            raise KeyError(key)
        region = tuple(slice(*edges[i : i + 2]) for edges, i in zip(self._edges, key[1:], strict=True))
        task = self._call_for(region)
        return Task(key, run_task, task.func, *task.args)

    def __iter__(self) -> Iterator[Key]:
        return ((self._name, *index) for index in np.ndindex(self._grid))

    def __len__(self) -> int:
        return math.prod(self._grid)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Any:
        return self.keys()

    def cull(self, keys: set[Key], all_hlg_keys: object) -> tuple[Layer, Mapping[Key, set[Key]]]:
        tasks = {key: self[key] for key in keys if key in self}
        return MaterializedLayer(tasks), {key: set(task.dependencies) for key, task in tasks.items()}
