"""What a command hands back: text or JSON on standard output, and files in a folder."""

import contextlib
import contextvars
import dataclasses
import io
import os
import re
import shlex
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxdm.backend.atomic import explained, prepare_folder, try_paths, write_files
from jaxdm.cli.flags import Output
from jaxdm.errors import InputError, warn
from jaxdm.results.inputs import Inputs

if TYPE_CHECKING:
    from jaxdm.jobs.checkpoint import Checkpoint
    from jaxdm.results.result import Result

# The names of all further tables and figures. A user's own file, such as fit_notes.csv, is not one.
_TABLES = r"band|draws|experiments|parameters|points|profile|quality|tests|weights|spectrum_\d+"
_FIGURES = "comparison|contours|eta|f1|histograms|mass|modulation|posterior|scatter|spectra"
_SIMULATED = r"events_mass_[12]\.csv"

_command_line: contextvars.ContextVar[str | None] = contextvars.ContextVar("line", default=None)


@contextlib.contextmanager
def typed_as(arguments: Sequence[str]) -> Iterator[None]:
    """A `with` block whose results record this command line."""
    token = _command_line.set(shlex.join(["jaxdm", *arguments]))
    try:
        yield
    finally:
        _command_line.reset(token)


class Report:
    """A command fills it in. `inputs` collects the files that the command reads."""

    def __init__(self, command: str, output: Output):
        self.command, self.as_json, self.folder = command, output.json, output.out
        self.is_rerun = self.folder is not None and os.path.exists(self.folder / f"{command}.npz")
        self.text: str | None = None
        self.notes: list[str] = []
        self.content: dict[str, Any] = {}
        self.files: dict[str, bytes] = {}
        self.inputs = Inputs()
        self.checkpoint: Checkpoint | None = None
        self._result: Result | None = None
        self._printed_warnings: set[str] = set()

    def try_folder(self) -> None:
        """Make the output folder and show that it can be written, before the work starts."""
        if self.folder is not None:
            prepare_folder(self.folder)
            own = [path for path in self.folder.iterdir() if _is_output(path.name, self.command)]
            try_paths(own)

    def start_checkpoint(self) -> "Checkpoint | None":
        """For a long job, in the output folder. It is removed once the result is written."""
        from jaxdm.jobs.checkpoint import Checkpoint

        if self.folder is not None:
            self.checkpoint = Checkpoint(self.folder, self._warn_at_once)
        return self.checkpoint

    def _warn_at_once(self, text: str) -> None:
        """Other warnings wait for the result, which may be hours away."""
        warn(text)
        self._print_warnings([" ".join(text.split())])

    def _print_warnings(self, texts: Sequence[str]) -> None:
        for text in texts:
            if text not in self._printed_warnings:
                self._printed_warnings.add(text)
                print("warning:", text, file=sys.stderr)

    def where_work_is_kept(self) -> str:
        """The end of a message that says why the command stopped."""
        if self.checkpoint is None or not self.checkpoint.has_work:
            return ""
        batches = "the finished" if self.checkpoint.is_complete else "only the first"
        return (
            f"; {batches} batches are kept in {self.folder}, and the same command goes on from them"
        )

    def result(self, result: "Result", *notes: str, **content: Any) -> None:
        """The command's result, with further lines for its table and keys for its JSON."""
        traced = {"command": _command_line.get(), "files": dict(self.inputs.files)}
        self._result = dataclasses.replace(
            result,
            provenance=result.provenance | {key: entry for key, entry in traced.items() if entry},
            versions=result.versions | self.inputs.libraries,
        )
        self.notes, self.content = list(notes), result.json_fields() | content

    def protect(self) -> None:
        """Refuse to replace a user's own file that has the name of one of `files`."""
        for name, content in self.files.items() if self.folder else ():
            path = self.folder / name  # type: ignore[operator]
            with explained("read", path):
                if path.is_file() and path.read_bytes() != content:
                    raise InputError(f"{path} exists and would be replaced: choose another folder")

    def publish(self, caught: list[warnings.WarningMessage]) -> None:
        """Print and write. The warnings in `caught` are printed too, with any that writing adds.

        A table comes first. JSON lists the written files, so it comes last, whatever happens.
        """
        if self.as_json:
            try:
                self.write()
            finally:
                self.print(_texts(caught))
            return
        self.print(_texts(caught))
        self.write()
        self._print_warnings(_texts(caught))
        if self.folder is not None:
            _print(f"wrote to {self.folder}: {', '.join(self.files)}")

    def write(self) -> None:
        if self.folder is None:
            return
        if self._result is not None:
            self.files = self.files | _files_of(self._result, self.command, not self.files)
        try:
            write_files({self.folder / name: content for name, content in self.files.items()})
        except InputError as error:
            kept = self._save_elsewhere() + self.where_work_is_kept()
            raise InputError(f"{error}{kept or '; only what is printed is kept'}") from None
        if self._result is not None and self.is_rerun:
            _remove_stale(self.folder, self.command, self.files)
        self.content["files"] = [str(self.folder / name) for name in self.files]

    def _save_elsewhere(self) -> str:
        """Try the system's temporary folder for the result file alone, and say if that worked."""
        if (content := self.files.get(f"{self.command}.npz")) is None:
            return ""
        with contextlib.suppress(OSError), contextlib.ExitStack() as unless_saved:
            folder = Path(tempfile.mkdtemp(prefix="jaxdm-"))
            unless_saved.callback(folder.rmdir)
            with contextlib.suppress(InputError):
                write_files({folder / f"{self.command}.npz": content})
                unless_saved.pop_all()
                return f"; the result is in {folder / self.command}.npz, for jaxdm.load"
        return ""

    def print(self, warnings: Sequence[str]) -> None:
        self._print_warnings(warnings)
        if self.as_json:
            from jaxdm.io.results.export import json_text

            _print(json_text(self.content | {"warnings": warnings}))
        else:
            _print("\n".join([self.text or str(self._result), *self.notes]))


def _texts(caught: Sequence[warnings.WarningMessage]) -> list[str]:
    """Each warning once, on one line."""
    return list(dict.fromkeys(" ".join(str(each.message).split()) for each in caught))


def _print(page: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(page.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _is_further_file(name: str, command: str) -> bool:
    """Whether it is one of those that some runs of the command write, and others do not."""
    own = rf"{command}_(({_TABLES})\.csv|({_FIGURES})\.png)"
    return re.fullmatch(_SIMULATED if command == "simulate" else own, name) is not None


def _is_output(name: str, command: str) -> bool:
    main = [f"{command}.{suffix}" for suffix in ("npz", "csv", "png")]
    return name in main or _is_further_file(name, command)


def _remove_stale(folder: Path, command: str, written: Collection[str]) -> None:
    """Remove what an earlier run of this command wrote and this one did not replace."""
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            if _is_further_file(path.name, command) and path.name not in written and path.is_file():
                path.unlink()


def _files_of(result: "Result", command: str, with_tables: bool) -> dict[str, bytes]:
    from jaxdm.io.results.export import csv_files
    from jaxdm.io.results.storage import to_bytes
    from jaxdm.plots.pages import figures

    files = {f"{command}.npz": to_bytes(result)}
    if with_tables:
        files |= csv_files(result, command)
    for key, figure in figures(result).items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=150)
        files[f"{command}.png" if key == command else f"{command}_{key}.png"] = picture.getvalue()
    return files
