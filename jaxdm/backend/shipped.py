"""The data files that are installed with the package."""

import pathlib

DATA = pathlib.Path(__file__).parents[1] / "data"
"""The folder that holds them."""

PAPER_TABLES = DATA / "paper_tables.csv"
"""The results in the tables of Shan (arXiv:1403.5610), with which `reproduce` compares its own."""


def example_names() -> list[str]:
    """List, in alphabetical order, the files that a command can read as example:NAME."""
    files = [path for path in DATA.iterdir() if path.suffix in (".csv", ".toml")]
    return sorted(path.name for path in files if path != PAPER_TABLES)
