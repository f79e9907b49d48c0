"""What a command hands back: text or JSON on standard output, and files in the folder of --out.

A command fills in a `Report`, and prints nothing itself. `running.py` publishes the report when the
command has returned. This module must not import JAX until a command runs.
"""

import contextlib
import contextvars
import dataclasses
import os
import shlex
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxdm.backend.atomic import explaining_os_errors, prepare_folder, try_paths, write_files
from jaxdm.cli.flags import OutputFlags
from jaxdm.cli.output_files import figure_options, files_of_result, is_output, remove_stale_files
from jaxdm.errors import InputError, warn
from jaxdm.results.inputs import Inputs

if TYPE_CHECKING:
    from jaxdm.jobs.checkpoint import Checkpoint
    from jaxdm.results.result import Result

_command_line: contextvars.ContextVar[str | None] = contextvars.ContextVar("line", default=None)


@contextlib.contextmanager
def recording_command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Make the results that are reported in the `with` block record this command line."""
    token = _command_line.set(shlex.join(["jaxdm", *arguments]))
    try:
        yield
    finally:
        _command_line.reset(token)


class Report:
    """All that one command prints and writes.

    Most commands only call `set_result`. The others set `text`, `json_fields` and `files`.

    Attributes:
        command: the command's name, with which the names of its files start.
        as_json: whether JSON is printed in place of text.
        folder: the folder of --out, or None if nothing is written.
        figure_options: how the figures are written there.
        is_rerun: whether that folder already holds a result of this command.
        text: what is printed in place of the result's own table, if anything.
        notes: the lines that are printed below the table.
        json_fields: the keys and values of the JSON object.
        files: the contents of the files to write, by their names.
        inputs: the files that the command has read, with their checksums.
        checkpoint: where a long job keeps its finished batches, so that it can be resumed.
    """

    def __init__(self, command: str, output: OutputFlags):
        self.command = command
        self.as_json = output.json
        self.folder = output.out
        self.figure_options = figure_options(output)
        self.is_rerun = self.folder is not None and os.path.exists(self.folder / f"{command}.npz")
        self.text: str | None = None
        self.notes: list[str] = []
        self.json_fields: dict[str, object] = {}
        self.files: dict[str, bytes] = {}
        self.inputs = Inputs()
        self.checkpoint: Checkpoint | None = None
        self._result: Result | None = None
        self._printed_warnings: set[str] = set()

    def try_folder(self) -> None:
        """Make the output folder and check that it can be written, before the work starts."""
        if self.folder is None:
            return
        prepare_folder(self.folder)
        earlier_files = [
            path
            for path in self.folder.iterdir()
            if is_output(path.name, self.command, self.figure_options)
        ]
        try_paths(earlier_files)

    def start_checkpoint(self) -> "Checkpoint | None":
        """Give a long job a checkpoint in the output folder, or None without such a folder.

        The checkpoint is removed once the result is written.
        """
        from jaxdm.jobs.checkpoint import Checkpoint

        if self.folder is not None:
            self.checkpoint = Checkpoint(self.folder, self._warn_at_once)
        return self.checkpoint

    def where_work_is_kept(self) -> str:
        """Give the end of an error message that says how to resume, or "" if nothing is kept."""
        if self.checkpoint is None or not self.checkpoint.has_work:
            return ""
        which = "the finished" if self.checkpoint.is_complete else "only the first"
        return (
            f"; {which} batches are kept in {self.folder}, and the same command goes on from them"
        )

    def set_result(self, result: "Result", *notes: str, **json_fields: object) -> None:
        """Take the command's result, with further lines for its table and keys for its JSON.

        The report keeps a copy of the result that also records the command line, the input files
        and the versions of the libraries that read them. Any earlier `notes` and `json_fields` of
        the report are replaced.
        """
        provenance = dict(result.provenance)
        if command_line := _command_line.get():
            provenance["command"] = command_line
        if self.inputs.files:
            provenance["files"] = dict(self.inputs.files)
        versions = result.versions | self.inputs.libraries
        self._result = dataclasses.replace(result, provenance=provenance, versions=versions)
        self.notes = list(notes)
        self.json_fields = result.json_fields() | json_fields

    def refuse_to_overwrite(self) -> None:
        """Raise an error if one of `files` would replace a file with other contents."""
        if self.folder is None:
            return
        for name, content in self.files.items():
            path = self.folder / name
            with explaining_os_errors("read", path):
                if path.is_file() and path.read_bytes() != content:
                    raise InputError(f"{path} exists and would be replaced: choose another folder")

    def publish(self, caught: list[warnings.WarningMessage]) -> None:
        """Print the report and write its files.

        A table is printed before the files are written. JSON lists the written files, so it is
        printed after them, even if writing fails.

        Args:
            caught: the list that collects warnings, to which writing may still add.
        """
        if self.as_json:
            try:
                self.write()
            finally:
                self.print(_warning_lines(caught))
            return
        self.print(_warning_lines(caught))
        self.write()
        self._print_new_warnings(_warning_lines(caught))
        if self.folder is not None:
            _print_escaped(f"wrote to {self.folder}: {', '.join(self.files)}")

    def print(self, warning_lines: Sequence[str]) -> None:
        """Print the warnings on standard error, and the text or the JSON on standard output."""
        self._print_new_warnings(warning_lines)
        if self.as_json:
            from jaxdm.io.results.export import json_text

            _print_escaped(json_text(self.json_fields | {"warnings": warning_lines}))
        else:
            _print_escaped("\n".join([self.text or str(self._result), *self.notes]))

    def write(self) -> None:
        """Write `files` and the result's own files into the output folder, if there is one.

        The result's files are added to `files`, and all the paths go into `json_fields["files"]`.
        A rerun removes the stale files of the earlier result. If writing fails, it tries to save
        the result in a temporary folder, and raises an `InputError` that says what is kept.
        """
        if self.folder is None:
            return
        if self._result is not None:
            # A command that brings files of its own, as simulate does, gets no CSV tables.
            with_tables = not self.files
            self.files = self.files | files_of_result(
                self._result, self.command, self.figure_options, with_tables
            )
        try:
            write_files({self.folder / name: content for name, content in self.files.items()})
        except InputError as error:
            what_is_kept = self._save_in_temporary_folder() + self.where_work_is_kept()
            raise InputError(f"{error}{what_is_kept or '; only what is printed is kept'}") from None
        if self._result is not None and self.is_rerun:
            remove_stale_files(self.folder, self.command, written=self.files)
        self.json_fields["files"] = [str(self.folder / name) for name in self.files]

    def _save_in_temporary_folder(self) -> str:
        """Try to rescue the result file alone, after the output folder has failed.

        Returns:
            The end of an error message that says where the file is, or "" if this failed too.
        """
        name = f"{self.command}.npz"
        if name not in self.files:
            return ""
        with contextlib.suppress(OSError), contextlib.ExitStack() as unless_saved:
            folder = Path(tempfile.mkdtemp(prefix="jaxdm-"))
            unless_saved.callback(folder.rmdir)
            with contextlib.suppress(InputError):
                write_files({folder / name: self.files[name]})
                unless_saved.pop_all()
                return f"; the result is in {folder / name}, for jaxdm.load"
        return ""

    def _warn_at_once(self, text: str) -> None:
        """Warn, and print it now. Other warnings wait for the result, which may be hours away."""
        warn(text)
        self._print_new_warnings([_on_one_line(text)])

    def _print_new_warnings(self, lines: Sequence[str]) -> None:
        """Print on standard error those of the lines that have not been printed yet."""
        for line in lines:
            if line not in self._printed_warnings:
                self._printed_warnings.add(line)
                print("warning:", line, file=sys.stderr)


def _warning_lines(caught: Sequence[warnings.WarningMessage]) -> list[str]:
    """Give the text of each distinct warning on one line, in the order in which they came."""
    lines = [_on_one_line(str(warning.message)) for warning in caught]
    return list(dict.fromkeys(lines))


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _print_escaped(text: str) -> None:
    """Print, with a backslash escape for each character that standard output cannot encode."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
