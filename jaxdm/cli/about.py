"""The commands that describe the installation: info and examples."""

import collections

import jax

from jaxdm.backend.precision import precision
from jaxdm.backend.shipped import DATA, example_names
from jaxdm.cli.report import Report
from jaxdm.io.results.export import csv_file
from jaxdm.results.display import Table
from jaxdm.results.result import library_versions


def info(report: Report) -> None:
    devices = [f"{each.platform}:{each.id} ({each.device_kind})" for each in jax.devices()]
    cache = jax.config.values["jax_compilation_cache_dir"]
    facts = {"backend": jax.default_backend(), "devices": devices, "precision": precision()}
    report.content = facts | {"cache": cache, "versions": library_versions()}
    kinds = collections.Counter(each.device_kind for each in jax.devices())
    rows = [
        ("backend", jax.default_backend()),
        ("devices", ", ".join(f"{count} x {kind}" for kind, count in kinds.items())),
        ("precision", f"{precision()} for simulations; fits of measured events use float64"),
        ("compilation cache", cache or "none"),
        *library_versions().items(),
    ]
    table = Table("This installation", ("item", "value"), rows)
    report.text, report.files = table.text(), {"info.csv": csv_file(table.header, rows)}


def examples(report: Report) -> None:
    report.files = {name: (DATA / name).read_bytes() for name in example_names()}
    report.protect()
    report.text = "\n".join(f"example:{name}" for name in report.files)
    report.content = {"examples": list(report.files)}
