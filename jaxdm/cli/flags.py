"""The flags that several commands share. This module must not import JAX."""

import dataclasses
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
_free, _physics = option("Halo-independent method"), option("Interaction")
_limit = option("Limit")
_CURVE = "A number, a table's path or file.py:function"

Paper = Annotated[
    bool,
    _analysis("The paper's Woods-Saxon form factor, Z = 1, uncut models and mass cuts.", "--paper"),
]
FirstBin = Annotated[float | None, _analysis("The first bin's width in keV.")]
MassCuts = Annotated[
    str | None, _analysis("The two targets' upper cuts: follow (the mass; the default) or paper.")
]
SubtractBackground = Annotated[
    bool,
    _analysis("Take the expected background from the windowed sums.", "--subtract-background"),
]
Seed = Annotated[int, _truth("The random seed.")]
HaloName = Annotated[
    str,
    _truth(
        "simple, shifted, modified, shm, mao, stream, shm++, s1, triaxial, galactic_stream, "
        "particles:FILE, a table's path or file.py:Name."
    ),
]
HaloValues = Annotated[
    list[str] | None, _truth("Such as v0=200 or date=2026-06-02. Repeats.", metavar="NAME=VALUE")
]
TrueMass = Annotated[float, _truth("The WIMP mass in GeV.")]
CrossSection = Annotated[float, _truth("The cross section per nucleon in cm^2.")]
Density = Annotated[float, _truth("The local density in GeV/cm^3.")]
PaperFormFactor = Annotated[bool, _detector("The paper's Woods-Saxon form factor.", "--paper")]


@dataclasses.dataclass
class Output:
    json: Annotated[bool, _output("Print one JSON object instead of a table.", "--json")] = False
    out: Annotated[
        pathlib.Path | None,
        _output("Write figures, tables, a result file and checkpoints here.", metavar="DIR"),
    ] = None
    precision: Annotated[
        str | None,
        _output("float32 (the default for simulations and limits) or float64 (for the rest)."),
    ] = None


@dataclasses.dataclass
class Scattering:
    interaction: Annotated[
        list[str] | None,
        _physics(
            "si (the default), sd_proton, sd_neutron, either of those with _one_body, "
            "operators, millicharge, anapole, "
            "magnetic_dipole, electric_dipole or file.py:Name. Repeat it to compare them."
        ),
    ] = None
    interaction_parameter: Annotated[
        list[str] | None,
        _physics(
            "neutron_ratio; cp1, cn1 to cn15 in GeV^-2 and spin; strength; mediator_mass in GeV; "
            "splitting in keV. Repeats. --prior frees one.",
            metavar="NAME=VALUE",
        ),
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
    form_factor: Annotated[
        str | None, _detector("The nuclear form factor: helm (the default) or woods-saxon.")
    ] = None


@dataclasses.dataclass
class Apparatus(Range):
    target: Annotated[str | None, _detector("Such as Ge76 (the default), Xe or CaWO4.")] = None
    exposure: Annotated[float | None, _detector("The exposure in kg day.")] = None
    background_rate: Annotated[
        list[str] | None,
        _detector(
            f"{_CURVE}, or exp:RATE,SCALE; in events / (kg day keV), as recorded or after recoil: "
            "as recoils. Repeats add; NAME=... gives one an amplitude of its own."
        ),
    ] = None
    quenching_factor: Annotated[
        list[str] | None,
        _detector(f"{_CURVE}: measured keV per recoil keV; Na=0.3 is for one element. Repeats."),
    ] = None
    live: Annotated[
        list[str] | None,
        _detector(
            "A live period such as 2024-01-01..2025-01-01, which repeats; or a table's path."
        ),
    ] = None


@dataclasses.dataclass
class FileFormat:
    column: Annotated[str | None, _file("The energy column's name, or its number from 1.")] = None
    unit: Annotated[str | None, _file("eV, keV, MeV or keVee, if the header gives none.")] = None
    quenching: Annotated[str | None, _file("keVee per keV, or file.py:function to keV.")] = None
    table: Annotated[
        str | None,
        _file("The block, sheet, array or tree. Any path takes these as FILE?table=2&column=E."),
    ] = None
    kind: Annotated[
        str | None, _file("events, histogram or amplitudes, if the header does not say.")
    ] = None
    value_column: Annotated[str | None, _file("A histogram's column of counts.")] = None
    dates: Annotated[str | None, _file("With --live: the column of dates, or none.")] = None
    date_format: Annotated[str | None, _file("iso, unix, mjd or a pattern such as %d.%m.%Y.")] = (
        None
    )


@dataclasses.dataclass
class Fitting:
    model: Annotated[
        list[str] | None,
        _analysis(
            "simple, shifted_v0 (the default), shifted, shifted_dv, modified, shm, mao, stream, "
            "shm++, s1, triaxial, galactic_stream, chebyshevN, particles:FILE, a table's path or "
            "file.py:Name. Repeat it to compare models."
        ),
    ] = None
    prior: Annotated[
        list[str] | None,
        _analysis(
            "v0=160..300, v0=230+-20, v0=230+-20,160..300, v0=220 or mass=log:5..500; "
            "simple.v0=... is for one of several models. efficiency_scale=1+-0.1 frees that "
            "factor, as for energy_scale and resolution_scale. Repeats."
        ),
    ] = None
    method: Annotated[
        str | None,
        _analysis(
            "windows (the paper's; the default), events (their likelihood) or halo-independent."
        ),
    ] = None
    paper: Paper = False
    bins: Annotated[
        int | None, _analysis("The number of bins; with --method events, for a binned fit.")
    ] = None
    cells: Annotated[
        int | None, _analysis("With --method events, the true energies in a detector's table.")
    ] = None
    first_bin: FirstBin = None
    window: Annotated[int | None, _analysis("The most bins in one window.")] = None
    vmax: Annotated[
        float | None, _analysis("Where the paper's halos end, in km/s; by default 700.")
    ] = None
    normalization: Annotated[
        str | None,
        _analysis("range (the default) fits f1 over the measured speeds; none takes Z = 1."),
    ] = None
    full_covariance: Annotated[
        bool, _analysis("Use the correlations of the points.", "--full-covariance")
    ] = False
    mass_cuts: MassCuts = None
    mass_error: Annotated[
        str | None,
        _analysis("How a measured mass's error enters: fitted (the default) or diagonal."),
    ] = None
    subtract_background: SubtractBackground = False
    speeds: Annotated[str | None, _free("Where eta~ gets intervals, in km/s, such as 200,300.")] = (
        None
    )
    ranges: Annotated[str | None, _free("The edges in km/s of ranges in which f1 is weighed.")] = (
        None
    )
    toys: Annotated[int | None, _free("The simulations that calibrate a fit; by default 400.")] = (
        None
    )
    steps: Annotated[int | None, _free("The steps of a fit's eta; by default 48.")] = None


@dataclasses.dataclass
class Measurement:
    file: Annotated[
        str,
        typer.Argument(
            help="Events, a histogram, a TOML analysis, example:NAME or -.", metavar="FILE"
        ),
    ]
    apparatus: Apparatus
    form: FileFormat
    fitting: Fitting
    scattering: Scattering
    mass: Annotated[float | None, _analysis("The WIMP mass in GeV, if it is known.")] = None


@dataclasses.dataclass
class Truth:
    scattering: Scattering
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
class Exclusion:
    masses: Annotated[str | None, _limit("In GeV, such as 5,10,20; by default log:5..1000:24.")] = (
        None
    )
    statistic: Annotated[
        str | None,
        _limit(
            "poisson, feldman-cousins, max-gap, optimum-interval (the default with no background), "
            "profile (the default with one), cls, or file.py:Name."
        ),
    ] = None
    count: Annotated[int | None, _limit("The events in the whole range, in place of a file.")] = (
        None
    )
    background_events: Annotated[
        float | None, _limit("The expected background in the whole range, in place of a rate.")
    ] = None
    cl: Annotated[float | None, _limit("The confidence level; by default 0.9.")] = None
    toys: Annotated[
        int | None, _limit("For each tested signal; by default 2000, and 0 is asymptotic.")
    ] = None
    seed: Annotated[int | None, _limit("The seed of the toys; by default 0.")] = None
    prior: Annotated[
        list[str] | None, _limit("An uncertainty, such as background=30+-5. Repeats.")
    ] = None
    bins: Annotated[
        int | None, _limit("Those of the toys, for a list of events; by default 32 or more.")
    ] = None
    power_constraint: Annotated[
        str | None,
        _limit(
            "The expected limit to which a stronger one is raised: 1sigma (the default for "
            "profile), median or none."
        ),
    ] = None
    cells: Annotated[int | None, _limit("The true energies in a detector's table.")] = None
    halo: Annotated[
        list[str] | None, _limit("As for spectrum; by default shm. Repeat it for an envelope.")
    ] = None
    halo_parameter: HaloValues = None
    density: Annotated[float | None, _limit("The local one in GeV/cm^3; by default 0.3.")] = None
    curve: Annotated[
        list[str] | None, _limit("A table of another limit, for the figure. Repeats.")
    ] = None


@dataclasses.dataclass
class Batch:
    experiments: Annotated[int, _batch("How many to simulate.")] = 5000
    seed: Seed = 0
    coordinator: Annotated[
        str | None,
        _batch("Process 0's HOST:PORT, or 'auto' under srun or Open MPI 4, to share the work."),
    ] = None
    processes: Annotated[int | None, _batch("How many processes share the work.")] = None
    process_id: Annotated[int | None, _batch("This one's number, from 0.")] = None
