"""The files that a command writes into the folder of --out, and how to know them by their names.

For `jaxdm fit` the main files are fit.npz (the result), fit.csv and fit.png. Further tables and
figures, such as fit_band.csv, are written by some runs and not by others. A later run in the same
folder removes those that it does not replace, so that the folder does not mix two results. A figure
that may have been finished by hand is only reported.

This module must not import JAX until a result is written.
"""

import contextlib
import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxdm.cli.flags import OutputFlags
from jaxdm.errors import InputError, unknown, warn

if TYPE_CHECKING:
    from jaxdm.results.result import Result

# The names of all further tables and figures. A user's own file, such as fit_notes.csv, is not one.
_TABLES = (
    "band|coverage|draws|errors|experiments|parameters|points|profile|quality|tests|weights"
    r"|spectrum_\d+"
)
_FIGURES = (
    "comparison|contours|coverage|eta|f1|histograms|mass|modulation|posterior|scatter|spectra"
)
_FURTHER_EVENT_FILES = r"events_mass_[12]\.csv"
_FIGURE_FORMATS = ("png", "pdf", "svg")


class FigureOptions(NamedTuple):
    """The formats in which each figure is written, and whether it keeps its titles."""

    formats: tuple[str, ...]
    has_titles: bool


def figure_options(output: OutputFlags) -> FigureOptions:
    """Read --figure-format and --no-titles."""
    if output.out is None and output.asks_for_figures:
        raise InputError("--figure-format and --no-titles need a folder for the figures: add --out")
    given = ",".join(output.figure_format or ["png"])
    formats = tuple(name.strip().lower() for name in given.split(","))
    for name in formats:
        if name not in _FIGURE_FORMATS:
            raise unknown("figure format", name, _FIGURE_FORMATS)
    return FigureOptions(formats, has_titles=not output.no_titles)


def files_of_result(
    result: "Result", command: str, options: FigureOptions, with_tables: bool
) -> dict[str, bytes]:
    """Give the contents of a result's .npz file, CSV tables and figures, by their file names."""
    from jaxdm.io.results.export import csv_files
    from jaxdm.io.results.storage import to_bytes
    from jaxdm.plots.files import file_content, remove_titles
    from jaxdm.plots.pages import figures

    files = {f"{command}.npz": to_bytes(result)}
    if with_tables:
        files |= csv_files(result, command)
    for key, figure in figures(result).items():
        if not options.has_titles:
            remove_titles(figure)
        stem = command if key == command else f"{command}_{key}"
        for file_format in options.formats:
            files[f"{stem}.{file_format}"] = file_content(figure, file_format)
    return files


def is_output(name: str, command: str, options: FigureOptions) -> bool:
    """Say whether a run of the command may write a file of this name."""
    suffixes = ("npz", "csv", *options.formats)
    if name in [f"{command}.{suffix}" for suffix in suffixes]:
        return True
    return name.endswith(suffixes) and _is_further_file(name, command)


def remove_stale_files(folder: Path, command: str, written: Collection[str]) -> None:
    """Remove what an earlier run of this command wrote, and this run has not `written` again.

    A PDF or an SVG is never removed, and nor is a PNG that this run wrote in another format. A user
    may have worked on those, so a warning names them instead.
    """
    figure_stems = [Path(name).stem for name in written if name.endswith(_FIGURE_FORMATS)]
    in_any_format = [f"{stem}.{suffix}" for stem in figure_stems for suffix in _FIGURE_FORMATS]
    kept = []
    with contextlib.suppress(OSError):
        for path in sorted(folder.iterdir()):
            if path.name in written or not path.is_file():
                continue
            is_further = _is_further_file(path.name, command)
            if path.name in in_any_format or (is_further and path.suffix in (".pdf", ".svg")):
                kept.append(path.name)
            elif is_further:
                path.unlink()
    if kept:
        warn(f"{folder} also holds figures that are not from this run: {', '.join(kept)}")


def _is_further_file(name: str, command: str) -> bool:
    """Say whether this is a file that some runs of the command write, and others do not."""
    if command == "simulate":
        pattern = _FURTHER_EVENT_FILES
    else:
        pattern = rf"{command}_(({_TABLES})\.csv|({_FIGURES})\.({'|'.join(_FIGURE_FORMATS)}))"
    return re.fullmatch(pattern, name) is not None
