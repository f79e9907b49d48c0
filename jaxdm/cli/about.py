"""The commands that describe the installation: `jaxdm info` and `jaxdm examples`.

Each fills in a `Report`, which is printed and written after it returns.
"""

import collections

import jax

from jaxdm.backend.precision import precision
from jaxdm.backend.shipped import DATA, example_names
from jaxdm.cli.report import Report
from jaxdm.io.results.export import csv_file
from jaxdm.results.display import Table
from jaxdm.results.result import library_versions


def info(report: Report) -> None:
    """Report the devices, the precision, the compilation cache and the library versions.

    With --out DIR, the table is also written to info.csv in that folder.
    """
    devices = jax.devices()
    cache_folder = jax.config.values["jax_compilation_cache_dir"]
    report.json_fields = {
        "backend": jax.default_backend(),
        "devices": [f"{device.platform}:{device.id} ({device.device_kind})" for device in devices],
        "precision": precision(),
        "cache": cache_folder,
        "versions": library_versions(),
    }

    count_by_kind = collections.Counter(device.device_kind for device in devices)
    rows = [
        ("backend", jax.default_backend()),
        ("devices", ", ".join(f"{count} x {kind}" for kind, count in count_by_kind.items())),
        ("precision", f"{precision()} for simulations; fits of measured events use float64"),
        ("compilation cache", cache_folder or "none"),
        *library_versions().items(),
    ]
    table = Table("This installation", ("item", "value"), rows)
    report.text = table.text()
    report.files = {"info.csv": csv_file(table.header, rows)}


def examples(report: Report) -> None:
    """List the example files that ship with jaxdm, as example:NAME, which any command can read.

    With --out DIR, the report copies them into that folder later. If one would replace a file with
    other contents, this raises an error now, before anything is written.
    """
    report.files = {name: (DATA / name).read_bytes() for name in example_names()}
    report.refuse_to_overwrite()
    report.text = "\n".join(f"example:{name}" for name in report.files)
    report.json_fields = {"examples": list(report.files)}
