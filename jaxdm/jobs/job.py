"""A long computation as steps, whose finished batches are kept and shared among processes.

A job that is started again runs the same code from the top. Each step then takes what the
checkpoint has, and computes only the rest.
"""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from jaxdm.backend.precision import precision
from jaxdm.backend.user_code.formulas import has_callbacks
from jaxdm.errors import InputError, warn
from jaxdm.jobs.checkpoint import Checkpoint
from jaxdm.jobs.digests import digest, formulas_in, rough_ranges_in
from jaxdm.jobs.packing import Arrays, pack, unpack
from jaxdm.jobs.team import Team, current_team
from jaxdm.results.result import library_versions
from jaxdm.version import source_checksum

R = TypeVar("R")
CheckpointFolder = str | os.PathLike[str] | Checkpoint | None
"""Users give a path. The command line gives a `Checkpoint`, which it removes itself."""
Batches = Callable[[range], Generator[Arrays, None, None]]
"""Gives the given rows in order, a batch at a time, as arrays with those along their first axis."""

_SECONDS_BETWEEN_RECORDS = 1.0


class Job:
    """A `with` block around a study, a reproduction or a limit.

    Args:
        kind: the word with which its checkpoint's files start.
        checkpoint: the folder of those files, if any are kept.
        progress: whether it shows how far it is.
        team: the processes that share it; by default the current ones.
    """

    def __init__(
        self,
        kind: str,
        checkpoint: CheckpointFolder = None,
        progress: bool = False,
        team: Team | None = None,
    ):
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
        self._kind, self._checkpoint, self.progress = kind, checkpoint, progress
        self._team = team or current_team()
        self._setup, self._has_met, self._has_bar = b"", False, False

    @classmethod
    def small(cls) -> "Job":
        """One that is too short to keep, share or show."""
        return cls("small", team=Team())

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if self._checkpoint is not None:
            self._checkpoint.wait()
        if error is not None and self._has_met:
            self._team.fail(error)

    def identify(self, arguments: object, programs: object = None) -> None:
        """Say what the job computes, before its first step.

        The `arguments` are the user's, and the pytree `programs` holds all of the user's functions.
        """
        if self._checkpoint is None and self._team.size == 1:
            return
        formulas, ranges = formulas_in(programs), rough_ranges_in(programs)
        self._setup = digest(arguments, formulas, ranges, precision(), source_checksum())
        if self._checkpoint is None:
            return
        libraries = {k: v for k, v in library_versions().items() if k not in ("jaxdm", "python")}
        self._checkpoint.open(self._kind, digest(self._setup, libraries))
        if not self._checkpoint.has_work:
            return
        if self.progress:
            print(f"going on from the checkpoint in {self._checkpoint.folder}", file=sys.stderr)
        if has_callbacks(formulas):
            warn("a checkpoint cannot tell whether your callback has changed: if so, delete it")

    def finished(self, result: R) -> R:
        """The job's `result`. Its checkpoint stays until that is saved."""
        if self._checkpoint is not None:
            self._checkpoint.keep_until_saved(result)
        return result

    @contextlib.contextmanager
    def bar(self, total: int | None, unit: str = "experiments") -> Iterator[tqdm]:
        """A progress bar, which the first process shows after a while. It hides any inside it."""
        is_inside, self._has_bar = self._has_bar, True
        is_hidden = is_inside or not self.progress or self._team.index > 0
        try:
            with tqdm(total=total, unit=f" {unit}", delay=3, leave=False, disable=is_hidden) as bar:
                yield bar
        finally:
            self._has_bar = is_inside

    def rows(self, step: object, total: int, batches: Batches, block: int = 1) -> Arrays:
        """The arrays of a step that has `total` independent rows, such as experiments.

        `step` tells it from the job's other steps. Processes divide the rows in whole `block`s.
        """
        name, joined = self._start(step), _Joined(total)
        own = self._share(self._team.index, total, block)
        for start, arrays in self._kept(name):
            joined.fill(start, arrays)
        gaps = joined.gaps(own)
        with self.bar(sum(map(len, gaps))) as bar:
            for gap in gaps:
                with contextlib.closing(batches(gap)) as coming:
                    self._take(name, coming, joined, gap.start, bar)
        if self._team.size > 1:
            for index, message in enumerate(self._team.gather(pack(joined.part(own)))):
                if message:
                    joined.fill(self._share(index, total, block).start, unpack(message))
        return joined.arrays

    def blocks(
        self, step: object, total: int, block: int, compute: Callable[[slice], Arrays]
    ) -> Arrays:
        """`rows` for a function of one `block` of them. Every run makes the same blocks."""

        def batches(rows: range) -> Generator[Arrays, None, None]:
            for start in rows[::block]:
                yield compute(slice(start, min(start + block, total)))

        return self.rows(step, total, batches, block)

    def once(self, step: object, compute: Callable[[], Arrays]) -> Arrays:
        """The arrays of a step that is kept only as a whole. It may have steps inside it."""
        name = self._start(step)
        arrays = next((arrays for _, arrays in self._kept(name)), [])
        # If one process skips the steps inside, all must.
        arrays = unpack(max(self._team.gather(pack(arrays)), key=len))
        if not arrays:
            arrays = compute()
            self._keep(name, 0, arrays)
        return arrays

    def _take(
        self, name: bytes, batches: Iterator[Arrays], joined: "_Joined", start: int, bar: tqdm
    ) -> None:
        """Add the batches from the row `start` on, and keep them every so often and at any end."""
        unsaved, end, saved_at = start, start, time.monotonic()
        try:
            for arrays in batches:
                joined.fill(end, arrays)
                end += len(arrays[0])
                if time.monotonic() - saved_at > _SECONDS_BETWEEN_RECORDS:
                    self._keep(name, unsaved, joined.part(range(unsaved, end)))
                    unsaved, saved_at = end, time.monotonic()
                bar.update(len(arrays[0]))
                self._team.check()
        finally:
            if unsaved < end:
                self._keep(name, unsaved, joined.part(range(unsaved, end)))

    def _start(self, step: object) -> bytes:
        """The step's name, once all the processes have shown that they take the same one."""
        if self._checkpoint is None and self._team.size == 1:
            return b""
        name = digest(self._setup, step)
        names = self._team.gather(name)
        if others := [index for index, other in enumerate(names) if other != names[0]]:
            cause = "their set-up or their version of jaxdm: give them the same arguments and files"
            if self._has_met:
                cause = "their steps, as their hardware rounds differently: use one kind of device"
            self._has_met = False  # all know of it, so none has to tell the others
            raise InputError(f"processes 0 and {others[0]} differ in {cause}")
        self._has_met = True
        return name

    def _share(self, process: int, total: int, block: int) -> range:
        size = block * -(-total // (block * self._team.size))
        return range(total)[process * size : (process + 1) * size]

    def _kept(self, name: bytes) -> Iterator[tuple[int, Arrays]]:
        return iter(()) if self._checkpoint is None else self._checkpoint.kept(name)

    def _keep(self, name: bytes, start: int, arrays: Arrays) -> None:
        if self._checkpoint is not None:
            self._checkpoint.keep(name, start, arrays)


class _Joined:
    """The `arrays` of all rows, which are filled in any order."""

    def __init__(self, total: int):
        self.arrays: Arrays = []
        self._is_filled = np.zeros(total, bool)

    def fill(self, start: int, parts: Arrays) -> None:
        if not self.arrays:
            total = len(self._is_filled)
            self.arrays = [np.empty((total, *part.shape[1:]), part.dtype) for part in parts]
        rows = slice(start, start + len(parts[0]))
        for whole, part in zip(self.arrays, parts, strict=True):
            whole[rows] = part
        self._is_filled[rows] = True

    def part(self, rows: range) -> Arrays:
        return [whole[rows.start : rows.stop] for whole in self.arrays] if rows else []

    def gaps(self, rows: range) -> list[range]:
        """The stretches of these rows that are not filled."""
        is_filled = np.concatenate([[True], self._is_filled[rows.start : rows.stop], [True]])
        ends = rows.start + np.flatnonzero(np.diff(is_filled))
        return [range(start, stop) for start, stop in ends.reshape(-1, 2).tolist()]
