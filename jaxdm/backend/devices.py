"""One function over many rows, in batches sized for the device.

A first guess at the batch is compiled, and shrunk if the compiler's own plan of its memory is over
the budget. If memory runs out all the same, the batch is halved and the work goes on.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from jaxdm.backend.compiling import MOST_PROGRAMS, Program, platform, split
from jaxdm.backend.outlines import Outline, kind_of
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.tracing import is_traced

_SPLIT, _EVERYWHERE = PartitionSpec("rows"), PartitionSpec()
_BYTES_PER_CORE, _BYTES_OF_UNKNOWN_CARD, _SHARE_OF_CARD = 400e6, 16e9, 0.45
_CPU_BLOCK, _ACCELERATOR_BLOCK = 256, 1024
_SMALL = 2**16  # bytes that cost less to send with every call than to place on the device

# Programs that ran out of memory together, and are not tried again.
_exhausted: weakref.WeakSet[Program] = weakref.WeakSet()


def local_devices() -> tuple[Any, ...]:
    """This process's devices, or those that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_one = isinstance(chosen, jax.Device)
    return (chosen,) if is_one else tuple(jax.local_devices(backend=chosen))


def memory_budget(device: Any) -> float:
    """The bytes that all the calls in flight on `device` may plan together."""
    if platform() == "cpu":
        return _BYTES_PER_CORE * cores()
    return _SHARE_OF_CARD * (device.memory_stats() or {}).get("bytes_limit", _BYTES_OF_UNKNOWN_CARD)


def in_flight() -> int:
    """Calls at once. XLA does not spread small kernels over a CPU's cores, so each takes a call."""
    return cores() if platform() == "cpu" else 2


def power_of_two(most: float) -> int:
    """The largest that is at most `most`, or 1."""
    return 2 ** (max(int(most), 1).bit_length() - 1)


class Layout(NamedTuple):
    """Each of the `devices` takes `chunk` rows per call, `batch` of them at a time."""

    chunk: int
    batch: int
    devices: tuple[Any, ...]

    @property
    def rows(self) -> int:
        return self.chunk * len(self.devices)

    def sharding(self, shared_out: bool = False) -> Sharding:
        if len(self.devices) == 1:
            return SingleDeviceSharding(self.devices[0])
        return NamedSharding(_mesh(self.devices), _SPLIT if shared_out else _EVERYWHERE)

    def shrunk(self, factor: float) -> "Layout":
        chunk, batch = (power_of_two(factor * size) for size in (self.chunk, self.batch))
        return Layout(chunk, batch, self.devices)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


def _in_batches(one: Callable, rows: Any, batch: int, count: Any) -> Any:
    """`one` for each of the first `count` rows, or all. A batch of 1 is not vectorized."""
    size = len(jax.tree.leaves(rows)[0])

    @jax.jit
    def several(rows: Any) -> Any:
        if min(batch, size) > 1:
            return jax.vmap(one)(rows)
        result = one(jax.tree.map(lambda x: x[0], rows))
        return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], result)

    if size <= batch:
        return several(rows)

    # A slice that would pass the end starts earlier, so the last batch needs no code of its own.
    def take(start: Any) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, batch), rows)

    def fill(index: Any, results: Any) -> Any:
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * batch)
        return jax.tree.map(functools.partial(put, axis=0), results, several(take(index * batch)))

    shapes = jax.eval_shape(several, take(0))
    empty = jax.tree.map(lambda x: jax.numpy.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.fori_loop(0, ((size if count is None else count) - 1) // batch + 1, fill, empty)


def _over_rows(function: Callable, outline: Outline, layout: Layout) -> Callable:
    """`function` for a chunk. The arrays of `shared` fill its `outline`."""

    def on_device(arrays: list[Any], rows: Any, count: Any) -> Any:
        shared = outline.filled(arrays)
        return _in_batches(functools.partial(function, shared), rows, layout.batch, count)

    on_device.__name__ = function.__name__
    if len(layout.devices) == 1:
        return on_device
    specs: Any = {"in_specs": (_EVERYWHERE, _SPLIT, _EVERYWHERE), "out_specs": _SPLIT}
    return jax.shard_map(on_device, mesh=_mesh(layout.devices), check_vma=False, **specs)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(function: Callable, static: Any, layout: Layout, kinds: Any, _float: Any) -> Program:
    def like(kind: tuple[Any, ...], shared_out: bool = False) -> jax.ShapeDtypeStruct:
        shape, dtype, weak = kind
        dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(
            shape, dtype, sharding=layout.sharding(shared_out), weak_type=weak
        )

    arrays, structure, rows, count = kinds
    each = structure.unflatten([like(kind, shared_out=True) for kind in rows])
    shapes = [like(kind) for kind in arrays], each, count and like(count)
    return Program(_over_rows(function, static, layout), shapes)


class Stage:
    """`function(shared, row)` for each row of a chunk. Results stay on the devices."""

    def __init__(self, function: Callable, shared: Any, layout: Layout):
        self.name, self._function, self._layout = function.__name__, function, layout
        (self._static, arrays), sharding = split(shared), layout.sharding()

        def placed(x: Any) -> Any:
            if isinstance(x, jax.Array):
                stays = isinstance(x, jax.core.Tracer) or x.sharding == sharding
            else:
                stays = x.nbytes < _SMALL and len(layout.devices) == 1
            return x if stays else jax.device_put(x, sharding)

        self._arrays = [*map(placed, arrays)]
        self._kinds = tuple(map(kind_of, self._arrays))

    def program(self, rows: Any, count: Any = None) -> Program:
        """The one program for arguments of these shapes, which may not be compiled yet."""
        leaves, structure = jax.tree.flatten(rows)
        counted = None if count is None else kind_of(count)
        kinds = self._kinds, structure, tuple(map(kind_of, leaves)), counted
        precision = jax.dtypes.canonicalize_dtype(float)
        return _program(self._function, self._static, self._layout, kinds, precision)

    def __call__(self, rows: Any, count: Any = None) -> Any:
        """Rows after the first `count` may be skipped."""
        if is_traced((self._arrays, rows)):
            return _over_rows(self._function, self._static, self._layout)(self._arrays, rows, count)
        return self.program(rows, count)(self._arrays, rows, count)


class Work(NamedTuple):
    """For one layout: its programs, and `chunk(start)`, which runs them from that row on."""

    programs: tuple[Program, ...]
    chunk: Callable[[int], Any]


def planned_bytes(programs: Sequence[Program], calls: int) -> int:
    """With so many `calls` in flight. The programs take turns, but their results stay."""
    plans = [program.memory for program in programs]
    kept = sum(plan.outputs for plan in plans)
    return calls * (kept + max(plan.arguments + plan.temporaries for plan in plans))


def in_chunks(
    prepare: Callable[[Layout], Work], total: int, layout: Layout
) -> Generator[tuple[int, Any], None, None]:
    """Each chunk's number of rows and its results on the host, in order, up to `total` rows.

    `layout` is the first guess, and is only ever shrunk.
    """
    done, budget = 0, min(map(memory_budget, layout.devices))
    while done < total:
        work, starts = None, range(done, total, layout.rows)
        threads = min(in_flight(), len(starts))
        try:
            work = prepare(layout)
            # The number of rows has no say in the layout, so that it never causes a compilation.
            planned = planned_bytes(work.programs, in_flight())
            if planned > budget and layout.batch > 1:
                layout = layout.shrunk(budget / planned)
            elif all(program in _exhausted for program in work.programs):
                layout = layout.shrunk(0.5)
            else:
                with contextlib.closing(_fetched(work, starts, threads)) as parts:
                    for part in parts:
                        count = min(layout.rows, total - done)
                        done += count
                        yield count, jax.tree.map(lambda x, count=count: x[:count], part)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or layout.chunk == 1:
                raise
            if work is not None:
                _exhausted.update(work.programs)
            layout = layout.shrunk(0.5)


def _fetched(work: Work, starts: range, threads: int) -> Generator[Any, None, None]:
    def fetch(start: int) -> Any:
        return jax.device_get(work.chunk(start))

    yield from in_order(fetch, starts, threads)


def mapped(
    function: Callable, shared: Any, rows: Any, cpu_batch: int, *, block: int | None = None
) -> Any:
    """`function(shared, row)` for all `rows`, as NumPy, from one program whatever their number.

    `function` is pure JAX and defined once; `rows` is a pytree of arrays with a common first axis.
    A call takes `block` rows. A CPU vectorizes `cpu_batch` at a time, with no `vmap` at all for 1,
    and skips the batches that are only padding. An accelerator vectorizes the whole block.
    """
    rows = Outline.filled(*split(jax.tree.map(np.asarray, rows)))
    total, on_cpu = len(jax.tree.leaves(rows)[0]), platform() == "cpu"
    size = block or (max(_CPU_BLOCK, cpu_batch) if on_cpu else _ACCELERATOR_BLOCK)
    guess = Layout(size, min(cpu_batch, size) if on_cpu else size, local_devices()[:1])

    def prepare(layout: Layout) -> Work:
        stage = Stage(function, shared, layout)

        def arguments(start: int) -> tuple[Any, Any]:
            index = np.arange(start, start + layout.chunk)
            padded = jax.tree.map(lambda x: x.take(index, axis=0, mode="clip"), rows)
            return padded, np.int32(min(layout.chunk, total - start))

        return Work((stage.program(*arguments(0)),), lambda start: stage(*arguments(start)))

    if total == 0:
        one = jax.tree.map(lambda x: np.zeros((1, *x.shape[1:]), x.dtype), rows)
        return jax.tree.map(lambda x: x[:0], mapped(function, shared, one, cpu_batch, block=block))
    parts = [part for _, part in in_chunks(prepare, total, guess)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
