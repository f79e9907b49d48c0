"""One function over many rows, in batches that are sized for the device.

A row is one set of inputs, such as one simulated experiment or one point of a scan. A chunk is the
rows that a device takes in one call of a compiled program, and a batch is the part of a chunk that
is vectorized at a time. A `Layout` holds these sizes.

A first guess at the layout is compiled, and shrunk if the compiler's own plan of its memory is over
the budget. If memory runs out all the same, the layout is halved and the work goes on. `mapped`
does all this for one function. Work of several functions chains `Stage`s, and calls `in_chunks`.

A `Program` is a function that is traced for fixed shapes, and compiled when it is first needed. An
`Outline` is a pytree with its arrays taken out, which `filled` puts back.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxdm.backend.batches import map_in_batches
from jaxdm.backend.compiling import Program, platform, split
from jaxdm.backend.outlines import ArrayKind, ArrayLeaf, Outline, kind_of
from jaxdm.backend.program_caches import cached_program
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.tracing import is_traced

_SPLIT_BY_ROWS = PartitionSpec("rows")
_COPIED_TO_ALL = PartitionSpec()

_BYTES_PER_CORE = 400e6  # a CPU's memory budget
_SHARE_OF_CARD = 0.45  # an accelerator's budget, as a share of its memory
_BYTES_OF_UNKNOWN_CARD = 16e9  # the memory of an accelerator that does not report it
_SMALL_BYTES = 2**16  # a smaller array costs less to send with every call than to place on a device

# The rows in one call of `mapped`, by default.
_CPU_CHUNK = 256
_ACCELERATOR_CHUNK = 1024

# Programs that ran out of memory together, and are not tried again.
_exhausted: weakref.WeakSet[Program] = weakref.WeakSet()


def local_devices() -> tuple[jax.Device, ...]:
    """Return this process's devices, or those that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, jax.Device):
        return (chosen,)
    return tuple(jax.local_devices(backend=chosen))


def memory_budget(device: jax.Device) -> float:
    """Return the bytes that all the calls which run at once on `device` may take together."""
    if platform() == "cpu":
        return _BYTES_PER_CORE * cores()
    statistics = device.memory_stats() or {}
    return _SHARE_OF_CARD * statistics.get("bytes_limit", _BYTES_OF_UNKNOWN_CARD)


def in_flight() -> int:
    """Return how many calls run at once.

    XLA does not spread small kernels over a CPU's cores, so there each core takes a call. An
    accelerator is given two.
    """
    return cores() if platform() == "cpu" else 2


def power_of_two(most: float) -> int:
    """Return the largest power of two that is at most `most`, but at least 1."""
    return 2 ** (max(int(most), 1).bit_length() - 1)


class Layout(NamedTuple):
    """How rows are shared out: each of the `devices` takes `chunk` per call, `batch` at a time."""

    chunk: int
    batch: int
    devices: tuple[jax.Device, ...]

    @property
    def rows(self) -> int:
        """The number of rows in one call, on all the devices together."""
        return self.chunk * len(self.devices)

    def sharding(self, shared_out: bool = False) -> Sharding:
        """Say where an array lies: whole on every device, or `shared_out` among them by rows."""
        if len(self.devices) == 1:
            return SingleDeviceSharding(self.devices[0])
        return NamedSharding(_mesh(self.devices), _SPLIT_BY_ROWS if shared_out else _COPIED_TO_ALL)

    def shrunk(self, factor: float) -> "Layout":
        """Multiply the chunk and the batch by `factor`, and round them down to powers of two."""
        chunk = power_of_two(factor * self.chunk)
        batch = power_of_two(factor * self.batch)
        return Layout(chunk, batch, self.devices)


def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    """Arrange the devices along one axis, over which the rows are split."""
    return Mesh(np.array(devices), ("rows",))


def _chunk_function(function: Callable, shared_outline: Outline, layout: Layout) -> Callable:
    """Turn `function(shared, row)` into a function of the rows of one call, on all the devices.

    `shared` is a pytree that is the same for all rows. Its static part, `shared_outline`, is built
    in. The new function takes the arrays of `shared`, the rows, and how many of the rows on each
    device are needed, or None for all.
    """

    def on_device(shared_arrays: list[ArrayLeaf], rows: PyTree, count: jax.Array | None) -> PyTree:
        """Return the stacked results of one device's `rows`. Those past `count` may be zeros."""
        of_one_row = functools.partial(function, shared_outline.filled(shared_arrays))
        return map_in_batches(of_one_row, rows, layout.batch, count)

    on_device.__name__ = function.__name__
    if len(layout.devices) == 1:
        return on_device
    return jax.shard_map(
        on_device,
        mesh=_mesh(layout.devices),
        in_specs=(_COPIED_TO_ALL, _SPLIT_BY_ROWS, _COPIED_TO_ALL),
        out_specs=_SPLIT_BY_ROWS,
        check_vma=False,
    )


class _ArgumentKinds(NamedTuple):
    """The shapes and types of a `_chunk_function`'s arguments, and the precision of its floats.

    They are part of the key by which its program is cached. An `ArrayKind` is one array's shape,
    its dtype, and whether JAX takes that dtype as weak.
    """

    shared: tuple[ArrayKind, ...]
    row_structure: PyTreeDef
    rows: tuple[ArrayKind, ...]
    row_count: ArrayKind | None
    float_dtype: np.dtype


@cached_program
def _chunk_program(
    function: Callable, shared_outline: Outline, layout: Layout, kinds: _ArgumentKinds
) -> Program:
    """Look up the program of a `_chunk_function` for these kinds of arguments, or trace it."""

    def placeholder(kind: ArrayKind, shared_out: bool = False) -> jax.ShapeDtypeStruct:
        """Describe an array to trace with: whole on every device, or `shared_out` by rows."""
        shape, dtype, weak_type = kind
        return jax.ShapeDtypeStruct(
            shape,
            jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True),
            sharding=layout.sharding(shared_out),
            weak_type=weak_type,
        )

    shared = [placeholder(kind) for kind in kinds.shared]
    rows = kinds.row_structure.unflatten(placeholder(kind, shared_out=True) for kind in kinds.rows)
    count = None if kinds.row_count is None else placeholder(kinds.row_count)
    return Program(_chunk_function(function, shared_outline, layout), (shared, rows, count))


def _placed(array: ArrayLeaf, layout: Layout) -> ArrayLeaf:
    """Copy an array that every call reads to the layout's devices, unless that gains nothing."""
    sharding = layout.sharding()
    if isinstance(array, jax.Array):
        can_stay = isinstance(array, jax.core.Tracer) or array.sharding == sharding
    else:
        can_stay = array.nbytes < _SMALL_BYTES and len(layout.devices) == 1
    return array if can_stay else jax.device_put(array, sharding)


class Stage:
    """A compiled step that computes `function(shared, row)` for each of the rows of one call.

    `shared` is any pytree that is the same for all rows. The results stay on the devices, where
    another stage can take them as its rows.
    """

    def __init__(self, function: Callable, shared: PyTree, layout: Layout):
        self.name = function.__name__
        self._function = function
        self._layout = layout
        self._shared_outline, shared_arrays = split(shared)
        self._shared_arrays = [_placed(array, layout) for array in shared_arrays]
        self._shared_kinds = tuple(map(kind_of, self._shared_arrays))

    def program(self, rows: PyTree, count: ArrayLeaf | None = None) -> Program:
        """Return the one program for arguments of these shapes, which may not be compiled yet."""
        row_arrays, row_structure = jax.tree.flatten(rows)
        kinds = _ArgumentKinds(
            shared=self._shared_kinds,
            row_structure=row_structure,
            rows=tuple(map(kind_of, row_arrays)),
            row_count=None if count is None else kind_of(count),
            float_dtype=jax.dtypes.canonicalize_dtype(float),
        )
        return _chunk_program(self._function, self._shared_outline, self._layout, kinds)

    def __call__(self, rows: PyTree, count: ArrayLeaf | None = None) -> PyTree:
        """Compute the result of each row. Rows after the first `count` may be skipped."""
        if is_traced((self._shared_arrays, rows)):
            run = _chunk_function(self._function, self._shared_outline, self._layout)
        else:
            run = self.program(rows, count)
        return run(self._shared_arrays, rows, count)


class Work(NamedTuple):
    """A computation that has been prepared for one layout.

    Attributes:
        programs: all the programs that it runs, whose memory is held to the budget.
        chunk: `chunk(start)` runs them on one call's rows, from the row `start` on.
    """

    programs: tuple[Program, ...]
    chunk: Callable[[int], PyTree]


def planned_bytes(programs: Sequence[Program], calls: int) -> int:
    """Return the memory that so many `calls` take at once, each of which runs all the programs.

    The programs take turns, so only the largest working memory counts, but all their results stay.
    """
    plans = [program.memory for program in programs]
    results = sum(plan.outputs for plan in plans)
    working_memory = max(plan.arguments + plan.temporaries for plan in plans)
    return calls * (results + working_memory)


def in_chunks(
    prepare: Callable[[Layout], Work], total: int, layout: Layout
) -> Generator[tuple[int, PyTree], None, None]:
    """Work through `total` rows, and shrink the layout whenever memory is short.

    Args:
        prepare: makes the work for a layout. It is called again for each smaller one.
        total: the number of rows.
        layout: the first guess, which is only ever shrunk. A batch of 1 is tried even if it is over
            the budget, and running out of memory with a chunk of 1 is an error.

    Yields:
        For each call in order, its number of rows and their results as NumPy arrays.
    """
    rows_done = 0
    budget = min(map(memory_budget, layout.devices))
    while rows_done < total:
        work = None
        try:
            work = prepare(layout)
            # The number of rows has no say in the layout, so that it never causes a compilation.
            planned = planned_bytes(work.programs, in_flight())
            if planned > budget and layout.batch > 1:
                layout = layout.shrunk(budget / planned)
                continue
            if all(program in _exhausted for program in work.programs):  # ran out of memory before
                layout = layout.shrunk(0.5)
                continue
            starts = range(rows_done, total, layout.rows)
            with contextlib.closing(_results_on_host(work, starts)) as all_results:
                for results in all_results:
                    count = min(layout.rows, total - rows_done)
                    rows_done += count
                    yield count, _first_rows(results, count)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            is_out_of_memory = "RESOURCE_EXHAUSTED" in str(error)
            if not is_out_of_memory or layout.chunk == 1:
                raise
            if work is not None:
                _exhausted.update(work.programs)
            layout = layout.shrunk(0.5)


def _results_on_host(work: Work, starts: range) -> Generator[PyTree, None, None]:
    """Run the work from each of the `starts`, several at once, and yield the results in order."""

    def run_and_fetch(start: int) -> PyTree:
        """Return the results of the call that begins at the row `start`, as NumPy arrays."""
        return jax.device_get(work.chunk(start))

    yield from in_order(run_and_fetch, starts, threads=min(in_flight(), len(starts)))


def _first_rows(tree: PyTree, count: int) -> PyTree:
    """Keep the first `count` rows of each array, which drops the results of the padding."""
    return jax.tree.map(lambda leaf: leaf[:count], tree)


def mapped(
    function: Callable, shared: PyTree, rows: PyTree, cpu_batch: int, *, block: int | None = None
) -> PyTree:
    """Compute `function(shared, row)` for all `rows`, with one program whatever their number.

    Args:
        function: pure JAX code. Define it once, since its program is looked up by its identity.
        shared: any pytree that is the same for all rows.
        rows: a pytree of arrays with a common first axis.
        cpu_batch: how many rows a CPU vectorizes at a time, with no `vmap` at all for 1. It skips
            the batches that are only padding. An accelerator vectorizes all the rows of a call.
        block: the chunk to start with, which is how many rows a call takes, if not the default.

    Returns:
        The results as NumPy arrays, stacked along a first axis.
    """
    # Splitting the rows and joining them again gives their floats JAX's present precision.
    outline, arrays = split(jax.tree.map(np.asarray, rows))
    rows = outline.filled(arrays)
    total = len(jax.tree.leaves(rows)[0])
    if total == 0:  # one row of zeros shows what shapes the empty results have
        zero_row = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape[1:]), leaf.dtype), rows)
        return _first_rows(mapped(function, shared, zero_row, cpu_batch, block=block), 0)

    def prepare(layout: Layout) -> Work:
        """Make the work for one layout, whose only stage is `function`."""
        stage = Stage(function, shared, layout)

        def rows_and_count(start: int) -> tuple[PyTree, np.int32]:
            """Return one chunk, filled up with copies of the last row, and its real rows' count."""
            indices = np.arange(start, start + layout.chunk)
            padded = jax.tree.map(lambda leaf: leaf.take(indices, axis=0, mode="clip"), rows)
            return padded, np.int32(min(layout.chunk, total - start))

        program = stage.program(*rows_and_count(0))
        return Work(programs=(program,), chunk=lambda start: stage(*rows_and_count(start)))

    chunks = [results for _, results in in_chunks(prepare, total, _first_guess(cpu_batch, block))]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)


def _first_guess(cpu_batch: int, block: int | None) -> Layout:
    """Return the layout with which `mapped` starts, on one device."""
    if platform() == "cpu":
        chunk = block or max(_CPU_CHUNK, cpu_batch)
        batch = min(cpu_batch, chunk)
    else:
        chunk = batch = block or _ACCELERATOR_CHUNK
    return Layout(chunk, batch, local_devices()[:1])
