"""Read a tree or a one-dimensional histogram of a ROOT file as a table, with uproot."""

import functools
import re
from typing import Any

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats.containers import optional_library, reading
from jaxdm.io.tables.formats.descriptions import with_described_unit
from jaxdm.io.tables.formats.path_options import TableChoice, chosen_table_index
from jaxdm.io.tables.formats.sources import SizeBudget, Source, check_size
from jaxdm.io.tables.layout.column_table import ColumnTable

_TABLE_CLASSES = re.compile(r"TTree|TNtupleD?|TH1[CSILFD]|ROOT::RNTuple")
_LEAF_LIST = re.compile(r"(\w+(\[\w+\])*/[A-Za-z]:?)+")  # "E/D", "x[3]/F:n/I"
_NUMERIC_TYPE = re.compile("int|float|double|bool")  # within a C++ type, such as "uint32_t"


def root_table(source: Source, table: TableChoice) -> ColumnTable:
    """Open the chosen tree or histogram. A tree's branches are its columns, loaded when used."""
    uproot = optional_library("uproot", source)
    budget = SizeBudget(source.name)

    def load_branch(tree_key: str, name: str) -> np.ndarray:
        """Reopen the file, and read the branch `name` of a tree as one value for each entry.

        Its size is charged to the `budget`, which limits the bytes that are read from one file.
        """
        with reading(source, "ROOT") as file, uproot.open(file) as directory:
            tree = directory[tree_key]
            branch = tree[name]
            unpacked_bytes = getattr(branch, "uncompressed_bytes", 0)
            budget.spend(name, max(unpacked_bytes, 8 * tree.num_entries))  # numbers become float64
            array = branch.array()
            if array.ndim != 1:
                raise InputError(
                    f"{source.name}: the branch {name!r} has a list in each entry; "
                    "choose one with a number for each event"
                )
            return array.to_numpy()

    with reading(source, "ROOT") as file, uproot.open(file) as directory:
        class_names = directory.classnames(cycle=False)
        keys = [key for key, kind in class_names.items() if _TABLE_CLASSES.fullmatch(kind)]
        key = keys[chosen_table_index(source.name, keys, table)]
        check_size(source.name, directory.key(key).data_uncompressed_bytes)
        if class_names[key].startswith("TH1"):
            return _histogram_table(source.name, directory[key])
        tree = directory[key]
        branches = tree.keys()
        titles = [getattr(tree[branch], "title", "") for branch in branches]
        types = [getattr(tree[branch], "typename", "") for branch in branches]
        tree_title = getattr(tree, "title", "")
    return ColumnTable(
        source.name,
        names=[_column_name(*pair) for pair in zip(branches, titles, strict=True)],
        arrays=[functools.partial(load_branch, key, branch) for branch in branches],
        notes={0: tree_title},  # Notes are kept by line number, and 0 is for one with no line.
        numeric_columns=[index for index, kind in enumerate(types) if _NUMERIC_TYPE.search(kind)],
    )


def _column_name(branch: str, title: str) -> str:
    """Add any unit in a branch's title to its name. A title is free text, or a list of leaves."""
    return branch if _LEAF_LIST.fullmatch(title) else with_described_unit(branch, title)


def _histogram_table(source: str, histogram: Any) -> ColumnTable:
    """Turn uproot's TH1 into columns of low edges, high edges and counts, named by its axes.

    Any underflow and overflow are left out with a warning. `source` names the file in messages.
    """
    x_title = histogram.member("fXaxis").member("fTitle")
    y_title = histogram.member("fYaxis").member("fTitle")
    edges = histogram.axis().edges()
    counts = histogram.values(flow=True)  # with the underflow first and the overflow last
    outside = counts[0] + counts[-1]
    if outside:
        warn(f"{source}: {outside:g} entries in the underflow and overflow bins are not used")
    x_title = re.sub(r"#(?=[a-z])", "", x_title)  # ROOT's LaTeX writes #mu for \mu
    return ColumnTable(
        source,
        names=[f"{x_title} LOW".strip(), f"{x_title} HIGH".strip(), y_title or "counts"],
        arrays=[edges[:-1], edges[1:], counts[1:-1]],
        notes={0: histogram.title},
    )
