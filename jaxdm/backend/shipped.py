"""The files that are installed with the package."""

import pathlib

DATA = pathlib.Path(__file__).parents[1] / "data"
PAPER_TABLES = DATA / "paper_tables.csv"


def example_names() -> list[str]:
    files = [path for path in DATA.iterdir() if path.suffix in (".csv", ".toml")]
    return sorted(path.name for path in files if path != PAPER_TABLES)
