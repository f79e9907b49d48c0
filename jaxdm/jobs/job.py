"""A long computation as steps, whose finished batches are kept and shared among processes.

Most steps have many independent rows, such as simulated experiments, which are computed a batch at
a time. A checkpoint keeps the finished rows on the disk. A job that is started again runs the same
code from the top; each step then takes what the checkpoint has, and computes only the rest.

A team of processes also runs the same code in each. Every process computes its share of a step's
rows, and then gets those of the others. With no checkpoint and one process, a job only computes.

Rows are joined only if they come from the same set-up and step. Both are identified by a digest,
which is a checksum of the values that describe them.
"""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Generator, Iterator

import numpy as np
from tqdm import tqdm

from jaxdm.backend.precision import precision
from jaxdm.backend.types import T
from jaxdm.backend.user_code.formulas import has_callbacks
from jaxdm.errors import InputError, warn
from jaxdm.jobs.checkpoint import Checkpoint
from jaxdm.jobs.digests import digest, formulas_in, rough_ranges_in
from jaxdm.jobs.packing import Arrays, pack, unpack
from jaxdm.jobs.team import Team, current_team
from jaxdm.results.result import library_versions
from jaxdm.version import source_checksum

CheckpointFolder = str | os.PathLike[str] | Checkpoint | None
"""Users give a path. The command line gives a `Checkpoint`, which it removes itself."""

Batches = Callable[[range], Generator[Arrays, None, None]]
"""Computes a range of rows in order, and yields each batch as arrays whose first axis is rows."""

_SECONDS_BETWEEN_RECORDS = 1.0  # at least, in the checkpoint
_SECONDS_BEFORE_BAR = 3


class Job:
    """A `with` block around one long computation.

    That is a study of simulated experiments, a reproduction of a paper's tables, or an exclusion
    limit. Inside the block, call `identify` once, then `rows`, `blocks` or `once` for each step,
    and at last `finished`.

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
        self.progress = progress
        self._kind = kind
        self._checkpoint = checkpoint
        self._team = team or current_team()
        self._setup = b""  # the digest of what the job computes, which `identify` sets
        self._team_has_met = False  # whether the processes have agreed on a step
        self._has_bar = False  # whether a progress bar is open

    @classmethod
    def small(cls) -> "Job":
        """Make a job that is too short to keep, to share or to show."""
        return cls("small", team=Team())

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        """Finish writing the checkpoint, and tell the other processes of any error."""
        if self._checkpoint is not None:
            self._checkpoint.wait()
        if error is not None and self._team_has_met:
            self._team.fail(error)

    def identify(self, arguments: object, programs: object = None) -> None:
        """Say what the job computes, before its first step, and open the checkpoint for that.

        The set-up's digest covers both arguments, the floating-point precision and jaxdm's source.
        A checkpoint must also have the same versions of the libraries.

        Args:
            arguments: the user's arguments.
            programs: a pytree that holds all of the user's functions, and the fits' priors. The
                functions count by the JAX operations that they perform, and the priors by their
                numbers to four digits.
        """
        if not self._is_kept_or_shared:
            return
        formulas, ranges = formulas_in(programs), rough_ranges_in(programs)
        self._setup = digest(arguments, formulas, ranges, precision(), source_checksum())
        if self._checkpoint is None:
            return
        libraries = {
            name: version
            for name, version in library_versions().items()
            if name not in ("jaxdm", "python")
        }
        self._checkpoint.open(self._kind, digest(self._setup, libraries))
        if not self._checkpoint.has_work:
            return
        if self.progress:
            print(f"going on from the checkpoint in {self._checkpoint.folder}", file=sys.stderr)
        if has_callbacks(formulas):
            warn("a checkpoint cannot tell whether your callback has changed: if so, delete it")

    def finished(self, result: T) -> T:
        """Give the job's `result` back, and link it to the checkpoint, if there is one.

        The checkpoint stays on the disk for now. The link lets saving the result remove it.
        """
        if self._checkpoint is not None:
            self._checkpoint.keep_until_saved(result)
        return result

    @contextlib.contextmanager
    def bar(self, total: int | None, unit: str = "experiments") -> Iterator[tqdm]:
        """Open a progress bar that counts up to `total`, in things that are named `unit`.

        It shows only if `progress` is set, after 3 seconds, in the first process, and outside any
        other bar.
        """
        is_nested = self._has_bar
        self._has_bar = True
        is_hidden = is_nested or not self.progress or self._team.index > 0
        try:
            with tqdm(
                total=total,
                unit=f" {unit}",
                delay=_SECONDS_BEFORE_BAR,
                leave=False,
                disable=is_hidden,
            ) as bar:
                yield bar
        finally:
            self._has_bar = is_nested

    def rows(self, step: object, total: int, batches: Batches, block: int = 1) -> Arrays:
        """Run a step that has `total` independent rows, and give the arrays of them all.

        Args:
            step: any value that tells this step from the job's others.
            batches: computes the rows that this process still needs.
            block: processes divide the rows among them in multiples of this.
        """
        step_id = self._start_step(step)
        gathered = _GatheredRows(total)
        own_rows = self._rows_of_process(self._team.index, total, block)
        for start, arrays in self._kept(step_id):
            gathered.fill(start, arrays)
        gaps = gathered.gaps(own_rows)
        with self.bar(sum(len(gap) for gap in gaps)) as bar:
            for gap in gaps:
                with contextlib.closing(batches(gap)) as new_batches:
                    self._run_batches(step_id, new_batches, gathered, gap.start, bar)
        if self._team.size > 1:
            messages = self._team.gather(pack(gathered.part(own_rows)))
            for process, message in enumerate(messages):
                if message:  # a process may have had no rows
                    start = self._rows_of_process(process, total, block).start
                    gathered.fill(start, unpack(message))
        return gathered.arrays

    def blocks(
        self, step: object, total: int, block: int, compute: Callable[[slice], Arrays]
    ) -> Arrays:
        """Run a step as `rows` does, with a function that computes `block` rows at a time.

        `compute` takes the slice of one block's rows, and gives their arrays. The blocks are the
        same in every run, however it is interrupted or shared.
        """

        def batches(rows: range) -> Generator[Arrays, None, None]:
            """Yield the arrays of these `rows`, with each block as one batch."""
            for start in rows[::block]:
                yield compute(slice(start, min(start + block, total)))

        return self.rows(step, total, batches, block)

    def once(self, step: object, compute: Callable[[], Arrays]) -> Arrays:
        """Run a step whose arrays are kept only as a whole. It may have other steps inside it.

        `step` is any value that tells it from the job's others. Unless a checkpoint has its arrays,
        every process calls `compute` for them.
        """
        step_id = self._start_step(step)
        _, arrays = next(self._kept(step_id), (0, []))
        # If one process skips the steps inside, all must. So all take the arrays that any has kept.
        messages = self._team.gather(pack(arrays))
        arrays = unpack(max(messages, key=len))
        if not arrays:
            arrays = compute()
            self._keep(step_id, 0, arrays)
        return arrays

    def _run_batches(
        self,
        step_id: bytes,
        batches: Iterator[Arrays],
        gathered: "_GatheredRows",
        start: int,
        bar: tqdm,
    ) -> None:
        """Compute the `batches`, which begin at the row `start`, and add them to `gathered`.

        New rows go to the checkpoint every so often, and at the end, even if that is an error.
        """
        first_unsaved = end = start
        saved_at = time.monotonic()
        try:
            for arrays in batches:
                batch_size = len(arrays[0])
                gathered.fill(end, arrays)
                end += batch_size
                if time.monotonic() - saved_at > _SECONDS_BETWEEN_RECORDS:
                    self._keep(step_id, first_unsaved, gathered.part(range(first_unsaved, end)))
                    first_unsaved, saved_at = end, time.monotonic()
                bar.update(batch_size)
                self._team.check()
        finally:
            if first_unsaved < end:
                self._keep(step_id, first_unsaved, gathered.part(range(first_unsaved, end)))

    @property
    def _is_kept_or_shared(self) -> bool:
        """Whether rows go to a checkpoint or to other processes. Only then are digests needed."""
        return self._checkpoint is not None or self._team.size != 1

    def _start_step(self, step: object) -> bytes:
        """Give the digest that identifies a step, once all processes have shown the same one.

        This raises if they differ. With no checkpoint and one process, it gives no bytes.
        """
        if not self._is_kept_or_shared:
            return b""
        step_id = digest(self._setup, step)
        all_ids = self._team.gather(step_id)
        differing = [process for process, its_id in enumerate(all_ids) if its_id != all_ids[0]]
        if differing:
            cause = "their set-up or their version of jaxdm: give them the same arguments and files"
            if self._team_has_met:
                cause = "their steps, as their hardware rounds differently: use one kind of device"
            self._team_has_met = False  # all know of this error, so none has to tell the others
            raise InputError(f"processes 0 and {differing[0]} differ in {cause}")
        self._team_has_met = True
        return step_id

    def _rows_of_process(self, process: int, total: int, block: int) -> range:
        """One process's share of the rows, in whole blocks. The last ones may get fewer or none."""
        blocks_each = -(-total // (block * self._team.size))  # rounded up
        rows_each = block * blocks_each
        return range(total)[process * rows_each : (process + 1) * rows_each]

    def _kept(self, step_id: bytes) -> Iterator[tuple[int, Arrays]]:
        """The first row and the arrays of each of a step's records in the checkpoint, if any."""
        if self._checkpoint is None:
            return iter(())
        return self._checkpoint.kept(step_id)

    def _keep(self, step_id: bytes, start: int, arrays: Arrays) -> None:
        """Add a step's rows from `start` on to the checkpoint, if there is one."""
        if self._checkpoint is not None:
            self._checkpoint.keep(step_id, start, arrays)


class _GatheredRows:
    """The `arrays` of a step with `total` rows, which are filled in any order."""

    def __init__(self, total: int):
        self.arrays: Arrays = []
        self._is_filled = np.zeros(total, bool)

    def fill(self, start: int, parts: Arrays) -> None:
        """Copy in some rows from `start` on. The first that come set the shapes and types."""
        if not self.arrays:
            total = len(self._is_filled)
            self.arrays = [np.empty((total, *part.shape[1:]), part.dtype) for part in parts]
        rows = slice(start, start + len(parts[0]))
        for whole, part in zip(self.arrays, parts, strict=True):
            whole[rows] = part
        self._is_filled[rows] = True

    def part(self, rows: range) -> Arrays:
        """Views of these rows of each array, or an empty list for no rows."""
        if not rows:
            return []
        return [whole[rows.start : rows.stop] for whole in self.arrays]

    def gaps(self, rows: range) -> list[range]:
        """The stretches of these rows that are not filled."""
        # With a filled row added at each end, the changes pair up as a gap's start and its stop.
        is_filled = np.concatenate([[True], self._is_filled[rows.start : rows.stop], [True]])
        changes = rows.start + np.flatnonzero(np.diff(is_filled))
        return [range(start, stop) for start, stop in changes.reshape(-1, 2).tolist()]
