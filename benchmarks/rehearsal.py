"""Running jaxdm on the CPU as it would run on a GPU, and compiling its programs for that GPU."""

import collections
import contextlib
import dataclasses
import functools
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from launches import Count, count_launches

from jaxdm.backend import compiling, devices
from jaxdm.backend.tracing import is_traced
from jaxdm.studies import batching


@dataclasses.dataclass
class Record:
    """One program as compiled for the GPU, and what it did on the CPU."""

    name: str
    text: str
    memory: compiling.Memory
    rows: int | None = None
    calls: int = 0
    result: Any = None
    entries: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    trips: collections.Counter = dataclasses.field(default_factory=collections.Counter)

    def count(self) -> Count:
        means = {loop: self.trips[loop] / entries for loop, entries in self.entries.items()}
        return count_launches(self.text, means)


class Rehearsal:
    """Inside `with rehearsal.staged():`, every outermost program of jaxdm is recorded."""

    def __init__(self, gpu: Any):
        self._sharding = jax.sharding.SingleDeviceSharding(gpu)
        self._records: dict[Any, Record] = {}
        self._running: Record | None = None
        self._study_programs: set[compiling.Program] = set()
        self._lock = threading.RLock()

    def take(self) -> list[Record]:
        """The programs that were called since the last time."""
        called = [record for record in self._records.values() if record.calls]
        self._records = {}
        return called

    def _record(self, key: Any, name: str, function: Callable, arguments: Any) -> Record:
        def like(x: Any) -> jax.ShapeDtypeStruct:
            weak, dtype = getattr(x, "weak_type", False), x.dtype
            dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(x.shape, dtype, sharding=self._sharding, weak_type=weak)

        with self._lock:
            if key not in self._records:
                traced = jax.jit(function).trace(*jax.tree.map(like, arguments))
                executable = traced.lower(lowering_platforms=("cuda",)).compile()
                memory = compiling.memory_of(executable)
                self._records[key] = Record(name, executable.as_text(), memory)
            return self._records[key]

    def _run(self, record: Record, call: Callable[[], Any]) -> Any:
        with self._lock:
            record.calls += 1
            self._running = record
            result = jax.block_until_ready(call())
            jax.effects_barrier()
            self._running = None
        return result

    def _of_program(self, program: compiling.Program) -> Record:
        record = self._record(program, program.function.__name__, program.function, program.shapes)
        record.rows = len(jax.tree.leaves(program.shapes[1])[0])
        return record

    def _call_outermost(self, real: Callable, program: Any, arrays: list[Any]) -> Any:
        record = self._record(program, program.function.__name__, program.function, (arrays,))
        return self._run(record, lambda: real(program, arrays))

    def _study_in_chunks(self, prepare: Callable, total: int, guess: devices.Layout) -> Iterator:
        """`in_chunks`, which also notes that these programs are a study's."""

        def noting(layout: devices.Layout) -> devices.Work:
            work = prepare(layout)
            self._study_programs.update(work.programs)
            return work

        return devices.in_chunks(noting, total, guess)

    def _tick(self, counter: str, loop: str) -> None:
        """Count on the CPU. The GPU's program gets no code for it."""

        def count() -> None:
            if self._running is not None:
                getattr(self._running, counter)[loop] += 1

        jax.lax.platform_dependent(cpu=lambda: jax.debug.callback(count), default=lambda: None)

    def _counted(self, run: Callable[[Callable], Any], body: Callable) -> Any:
        """`run(body)` is a loop. It gets a name, the same in every trace, and counts its trips."""
        code = getattr(getattr(body, "func", body), "__code__", type(body))
        loop = f"loop_{zlib.crc32(repr(code).encode())}"

        def ticking(*args: Any) -> Any:
            self._tick("trips", loop)
            return body(*args)

        self._tick("entries", loop)
        with jax.named_scope(loop):
            return run(ticking)

    @contextlib.contextmanager
    def staged(self) -> Iterator[None]:
        """Enter this before jaxdm traces anything, or its loops are not counted."""
        real_while, real_fori = jax.lax.while_loop, jax.lax.fori_loop
        single = compiling._Outermost.__call__
        real_call, options = compiling.Program.__call__, compiling.compiler_options()

        def while_loop(cond_fun: Callable, body_fun: Callable, init_val: Any) -> Any:
            return self._counted(lambda body: real_while(cond_fun, body, init_val), body_fun)

        def fori_loop(lower: Any, upper: Any, body_fun: Callable, init_val: Any, **how: Any) -> Any:
            def run(body: Callable) -> Any:
                return real_fori(lower, upper, body, init_val, **how)

            return self._counted(run, body_fun) if is_traced((lower, upper)) else run(body_fun)

        def call(program: compiling.Program, arrays: Any, rows: Any, count: Any) -> Any:
            with self._lock:
                record = self._of_program(program)
                run = functools.partial(real_call, program, arrays, rows, count)
                # A study's first chunk stands for all its others.
                repeats = program in self._study_programs and record.calls > 0
                record.result = self._run(record, (lambda: record.result) if repeats else run)
                return record.result

        patches = [
            # A CPU reports no limit to its memory, so jaxdm takes it for a 16 GB card.
            (jax, "default_backend", lambda: "gpu"),
            (jax.lax, "while_loop", while_loop),
            (jax.lax, "fori_loop", fori_loop),
            (compiling, "compiler_options", lambda: options),
            (compiling._Outermost, "__call__", lambda *args: self._call_outermost(single, *args)),
            (compiling.Program, "__call__", call),
            (batching, "in_chunks", self._study_in_chunks),
            (compiling.Program, "memory", property(lambda p: self._of_program(p).memory)),
            # A batch that turns out too large need never be compiled for the CPU.
            (compiling.Program, "is_compiled", True),
        ]
        with contextlib.ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            yield
