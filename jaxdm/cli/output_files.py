"""The files that a command writes into the folder of --out, and how to know them by their names.

For `jaxdm fit` the main files are fit.npz (the result), fit.csv and fit.png. Further tables and
figures, such as fit_band.csv, are written by some runs and not by others. A later run in the same
folder removes those that it does not replace, so that the folder never mixes two results.

This module must not import JAX until a result is written.
"""

import contextlib
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxdm.results.result import Result

# The names of all further tables and figures. A user's own file, such as fit_notes.csv, is not one.
_TABLES = r"band|draws|experiments|parameters|points|profile|quality|tests|weights|spectrum_\d+"
_FIGURES = "comparison|contours|eta|f1|histograms|mass|modulation|posterior|scatter|spectra"
_FURTHER_EVENT_FILES = r"events_mass_[12]\.csv"
_DOTS_PER_INCH = 150


def files_of_result(result: "Result", command: str, with_tables: bool) -> dict[str, bytes]:
    """Give the contents of a result's .npz file, CSV tables and figures, by their file names."""
    from jaxdm.io.results.export import csv_files
    from jaxdm.io.results.storage import to_bytes
    from jaxdm.plots.pages import figures

    files = {f"{command}.npz": to_bytes(result)}
    if with_tables:
        files |= csv_files(result, command)
    for key, figure in figures(result).items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH)
        name = f"{command}.png" if key == command else f"{command}_{key}.png"
        files[name] = picture.getvalue()
    return files


def is_output(name: str, command: str) -> bool:
    """Say whether this is the name of one of the command's main or further files."""
    main_files = [f"{command}.{suffix}" for suffix in ("npz", "csv", "png")]
    return name in main_files or _is_further_file(name, command)


def remove_stale_files(folder: Path, command: str, written: Collection[str]) -> None:
    """Remove what an earlier run of this command wrote, and this run has not `written` again."""
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            if _is_further_file(path.name, command) and path.name not in written and path.is_file():
                path.unlink()


def _is_further_file(name: str, command: str) -> bool:
    """Say whether this is a file that some runs of the command write, and others do not."""
    if command == "simulate":
        pattern = _FURTHER_EVENT_FILES
    else:
        pattern = rf"{command}_(({_TABLES})\.csv|({_FIGURES})\.png)"
    return re.fullmatch(pattern, name) is not None
