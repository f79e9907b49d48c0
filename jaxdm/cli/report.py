"""What a command hands back: text or JSON on standard output, and files in a folder."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxdm.atomic import explained, prepare_folder, write_files
from jaxdm.cli.flags import Output
from jaxdm.errors import InputError

if TYPE_CHECKING:
    from jaxdm.result import Result

# The names of all further tables and figures. A user's own file, such as fit_notes.csv, is not one.
_TABLES = r"band|draws|experiments|parameters|points|profile|quality|tests|weights|spectrum_\d+"
_FIGURES = "comparison|contours|eta|f1|histograms|mass|modulation|posterior|scatter|spectra"
_SIMULATED = r"events_mass_[12]\.csv"


class Report:
    """Making one checks the output folder, so that comes before the work."""

    def __init__(self, command: str, output: Output):
        self.command, self.as_json = command, output.json
        self.folder = None if output.out is None else prepare_folder(output.out)
        self.is_rerun = self.folder is not None and os.path.exists(self.folder / f"{command}.npz")
        self.text: str | None = None
        self.notes: list[str] = []
        self.content: dict[str, Any] = {}
        self.files: dict[str, bytes] = {}
        self._result: Result | None = None

    def result(self, result: "Result", *notes: str, **content: Any) -> None:
        """The command's result, with further lines for its table and keys for its JSON."""
        self._result, self.notes, self.content = result, list(notes), result.json_fields() | content

    def protect(self) -> None:
        """Refuse to replace a user's own file that has the name of one of `files`."""
        for name, content in self.files.items() if self.folder else ():
            path = self.folder / name  # type: ignore[operator]
            with explained("read", path):
                if path.is_file() and path.read_bytes() != content:
                    raise InputError(f"{path} exists and would be replaced: choose another folder")

    def write(self) -> None:
        if self.folder is None:
            return
        if self._result is not None:
            self.files = self.files | _files_of(self._result, self.command, not self.files)
        write_files({self.folder / name: content for name, content in self.files.items()})
        if self._result is not None and self.is_rerun:
            _remove_stale(self.folder, self.command, self.files)
        self.notes.append(f"wrote to {self.folder}: {', '.join(self.files)}")
        self.content["files"] = [str(self.folder / name) for name in self.files]

    def print(self, warnings: Sequence[str]) -> None:
        for text in warnings:
            print("warning:", text, file=sys.stderr)
        if self.as_json:
            from jaxdm.io.results.export import json_text

            page = json_text(self.content | {"warnings": warnings})
        else:
            page = "\n".join([self.text or str(self._result), *self.notes])
        encoding = sys.stdout.encoding or "utf-8"
        print(page.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _remove_stale(folder: Path, command: str, written: Collection[str]) -> None:
    """Remove what an earlier run of this command wrote and this one did not replace."""
    own = rf"{command}_(({_TABLES})\.csv|({_FIGURES})\.png)"
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            is_own = re.fullmatch(_SIMULATED if command == "simulate" else own, path.name)
            if is_own and path.name not in written and path.is_file():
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
