"""The flags that several commands share. This module must not import JAX."""

import dataclasses
import functools
import inspect
import pathlib
from collections.abc import Callable
from typing import Annotated, Any

import typer


def option(panel: str) -> Callable[..., Any]:
    def make(text: str, *names: str, metavar: str | None = None) -> Any:
        return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)

    return make


_output, _detector, _truth = option("Output"), option("Detector"), option("Simulation")
_analysis, _file, _batch = option("Analysis"), option("Event file"), option("Experiments")
_CURVE = "A number, a table's path or file.py:function"

Paper = Annotated[
    bool,
    _analysis("The paper's Woods-Saxon form factor, Z = 1, uncut models and mass cuts.", "--paper"),
]
FirstBin = Annotated[float | None, _analysis("The first bin's width in keV.")]
MassCuts = Annotated[str | None, _analysis("The two targets' cuts.", metavar="follow|paper")]
Seed = Annotated[int, _truth("The random seed.")]
HaloName = Annotated[
    str, _truth("simple, shifted, modified, shm, mao, stream, a table's path or file.py:Name.")
]
HaloValues = Annotated[
    list[str] | None, _truth("Such as v0=200 or date=2026-06-02. Repeats.", metavar="NAME=VALUE")
]
TrueMass = Annotated[float, _truth("The WIMP mass in GeV.")]
CrossSection = Annotated[float, _truth("The cross section per nucleon in cm^2.")]
Density = Annotated[float, _truth("The local density in GeV/cm^3.")]
KnownMass = Annotated[float | None, _analysis("The WIMP mass in GeV, if it is known.")]


@dataclasses.dataclass
class Output:
    json: Annotated[bool, _output("Print one JSON object instead of a table.", "--json")] = False
    out: Annotated[
        pathlib.Path | None, _output("Write figures, tables and a result file here.", metavar="DIR")
    ] = None
    precision: Annotated[
        str | None,
        _output("By default float32 for simulations, else float64.", metavar="float32|float64"),
    ] = None


@dataclasses.dataclass
class Range:
    qmin: Annotated[float | None, _detector("The threshold in keV; by default 0.")] = None
    qmax: Annotated[float | None, _detector("The highest energy in keV; by default 100.")] = None
    efficiency: Annotated[
        list[str] | None,
        _detector(f"{_CURVE}, in measured energy; O=path is for one element. Repeats multiply."),
    ] = None
    true_efficiency: Annotated[list[str] | None, _detector("The same, in true energy.")] = None
    resolution: Annotated[str | None, _detector(f"{_CURVE}: the Gaussian sigma in keV.")] = None
    form_factor: Annotated[str | None, _detector("", metavar="helm|woods-saxon")] = None


@dataclasses.dataclass
class Apparatus(Range):
    target: Annotated[str | None, _detector("Such as Ge76, Xe or CaWO4.")] = None
    exposure: Annotated[float | None, _detector("In kg day.")] = None
    background_rate: Annotated[
        list[str] | None,
        _detector(f"{_CURVE}, or exp:RATE,SCALE; in events / (kg day keV). Repeats add."),
    ] = None


@dataclasses.dataclass
class FileFormat:
    column: Annotated[str | None, _file("The energy column's name, or its number from 1.")] = None
    unit: Annotated[str | None, _file("eV, keV, MeV or keVee, if the header gives none.")] = None
    quenching: Annotated[str | None, _file("keVee per keV, or file.py:function to keV.")] = None


@dataclasses.dataclass
class Fitting:
    model: Annotated[
        list[str] | None,
        _analysis(
            "simple, shifted_v0 (the default), shifted, shifted_dv, modified, shm, mao, stream, "
            "chebyshevN, a table's path or file.py:Name. Repeat it to compare models."
        ),
    ] = None
    prior: Annotated[
        list[str] | None,
        _analysis(
            "v0=160..300, v0=230+-20, v0=230+-20,160..300, v0=220 or mass=log:5..500. Repeats."
        ),
    ] = None
    method: Annotated[str | None, _analysis("By default windows.", metavar="windows|events")] = None
    paper: Paper = False
    bins: Annotated[int | None, _analysis("How many; it makes the event likelihood binned.")] = None
    first_bin: FirstBin = None
    window: Annotated[int | None, _analysis("The most bins in one window.")] = None
    vmax: Annotated[
        float | None, _analysis("Where the paper's halos end, in km/s; by default 700.")
    ] = None
    normalization: Annotated[str | None, _analysis("Of the points.", metavar="range|none")] = None
    full_covariance: Annotated[
        bool, _analysis("Use the correlations of the points.", "--full-covariance")
    ] = False
    mass_cuts: MassCuts = None
    mass_error: Annotated[
        str | None, _analysis("How a measured mass's error enters.", metavar="fitted|diagonal")
    ] = None


@dataclasses.dataclass
class Truth:
    halo: HaloName = "shifted"
    halo_parameter: HaloValues = None
    mass: TrueMass = 100.0
    cross_section: CrossSection = 1e-45
    density: Density = 0.3
    events: Annotated[
        float | None, _truth("The mean number in each data set; 500 unless --exposure is given.")
    ] = None
    background: Annotated[float | None, _truth("The background's share of the events.")] = None
    reconstruct_mass: Annotated[
        bool, _truth("Measure the mass, with two more data sets.", "--reconstruct-mass")
    ] = False
    mass_targets: Annotated[str | None, _truth("Their targets; by default Si28,Ge76.")] = None


@dataclasses.dataclass
class Batch:
    experiments: Annotated[int, _batch("How many to simulate.")] = 5000
    seed: Seed = 0
    coordinator: Annotated[
        str | None,
        _batch("Process 0's HOST:PORT, or 'auto' under Slurm or MPI, to share the work."),
    ] = None
    processes: Annotated[int | None, _batch("How many processes share the work.")] = None
    process_id: Annotated[int | None, _batch("This one's number, from 0.")] = None


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass arguments as flags of its own."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        k: p.annotation for k, p in parameters.items() if dataclasses.is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def call(**flags: Any) -> None:
        built = {
            k: group(**{key: flags.pop(key) for key in fields[k]}) for k, group in groups.items()
        }
        command(**flags, **built)

    flat = [p for name, own in parameters.items() for p in fields.get(name, {name: own}).values()]
    call.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call
