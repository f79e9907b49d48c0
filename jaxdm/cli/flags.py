"""The flags that several commands share, with their --help text. This module must not import JAX.

Each dataclass is a group of flags, which a command takes as one argument (see `flag_groups.py`).
The field `first_bin` is the flag --first-bin, and a list is a flag that repeats. A default of None
means that the flag was not given, so an analysis file's value or the library's default applies.

In the help, "the paper" is Shan (arXiv:1403.5610), f1 is the distribution of WIMP speeds v, and
eta is the integral of f1 / v above a minimum speed.
"""

import dataclasses
import pathlib
from typing import Annotated

import typer


@dataclasses.dataclass(frozen=True)
class HelpPanel:
    """A titled box in the --help text. Calling it declares a flag that is listed in that box."""

    title: str

    def __call__(self, help_text: str, *names: str, metavar: str | None = None) -> object:
        """Declare a flag. A switch is given its name, so that Typer adds no --no-NAME for it."""
        return typer.Option(*names, help=help_text, metavar=metavar, rich_help_panel=self.title)


general_flag = HelpPanel("Options")
output_flag = HelpPanel("Output")
detector_flag = HelpPanel("Detector")
simulation_flag = HelpPanel("Simulation")
analysis_flag = HelpPanel("Analysis")
file_flag = HelpPanel("Event file")
batch_flag = HelpPanel("Experiments")
model_free_flag = HelpPanel("Halo-independent method")
interaction_flag = HelpPanel("Interaction")
limit_flag = HelpPanel("Limit")

_CURVE_HELP = "A number, a table's path or file.py:function"

# Single flags that more than one group or command has.
Paper = Annotated[
    bool,
    analysis_flag(
        "The paper's Woods-Saxon form factor, Z = 1, uncut models and mass cuts.", "--paper"
    ),
]
FirstBin = Annotated[float | None, analysis_flag("The first bin's width in keV.")]
MassCuts = Annotated[
    str | None,
    analysis_flag("The two targets' upper cuts: follow (the mass; the default) or paper."),
]
SubtractBackground = Annotated[
    bool,
    analysis_flag("Take the expected background from the windowed sums.", "--subtract-background"),
]
Seed = Annotated[int, simulation_flag("The random seed.")]
HaloName = Annotated[
    str,
    simulation_flag(
        "simple, shifted, modified, shm, mao, stream, shm++, s1, triaxial, galactic_stream, "
        "particles:FILE, a table's path or file.py:Name. With tng50 or ensemble:PATH, each "
        "experiment has a member as its truth."
    ),
]
HaloValues = Annotated[
    list[str] | None,
    simulation_flag(
        "A value of the halo, such as v0=200 or date=2026-06-02. Repeats.", metavar="NAME=VALUE"
    ),
]
TrueMass = Annotated[float, simulation_flag("The WIMP mass in GeV.")]
CrossSection = Annotated[float, simulation_flag("The cross section per nucleon in cm^2.")]
Density = Annotated[
    float | None,
    simulation_flag("The local density in GeV/cm^3; by default 0.3, or an ensemble's own."),
]
PaperFormFactor = Annotated[bool, detector_flag("The paper's Woods-Saxon form factor.", "--paper")]


@dataclasses.dataclass
class OutputFlags:
    """What is printed and written, and the precision of the computation."""

    json: Annotated[bool, output_flag("Print one JSON object instead of a table.", "--json")] = (
        False
    )
    out: Annotated[
        pathlib.Path | None,
        output_flag("Write figures, tables, a result file and checkpoints here.", metavar="DIR"),
    ] = None
    precision: Annotated[
        str | None,
        output_flag("float32 (the default for simulations and limits) or float64 (for the rest)."),
    ] = None
    figure_format: Annotated[
        list[str] | None,
        output_flag("The figures' format: png (the default), pdf, svg, or several as in png,pdf."),
    ] = None
    no_titles: Annotated[bool, output_flag("Leave out the figures' titles.", "--no-titles")] = False

    @property
    def asks_for_figures(self) -> bool:
        """Whether --figure-format or --no-titles was given. Both need --out to name a folder."""
        return self.figure_format is not None or self.no_titles


@dataclasses.dataclass
class InteractionFlags:
    """How the WIMP scatters."""

    interaction: Annotated[
        list[str] | None,
        interaction_flag(
            "si (the default), sd_proton, sd_neutron, either of those with _one_body, "
            "operators, millicharge, anapole, "
            "magnetic_dipole, electric_dipole or file.py:Name. Repeat it to compare them."
        ),
    ] = None
    interaction_parameter: Annotated[
        list[str] | None,
        interaction_flag(
            "neutron_ratio; cp1, cn1 to cn15 in GeV^-2 and spin; strength; mediator_mass in GeV; "
            "splitting in keV. Repeats. --prior frees one.",
            metavar="NAME=VALUE",
        ),
    ] = None


@dataclasses.dataclass
class ResponseFlags:
    """A detector's energy range and response, which the two targets of `jaxdm mass` share."""

    qmin: Annotated[float | None, detector_flag("The threshold in keV; by default 0.")] = None
    qmax: Annotated[float | None, detector_flag("The highest energy in keV; by default 100.")] = (
        None
    )
    efficiency: Annotated[
        list[str] | None,
        detector_flag(
            f"{_CURVE_HELP}, in measured energy; O=path is for one element. Repeats multiply."
        ),
    ] = None
    true_efficiency: Annotated[
        list[str] | None, detector_flag("As --efficiency, but in true recoil energy.")
    ] = None
    resolution: Annotated[
        str | None, detector_flag(f"{_CURVE_HELP}: the Gaussian sigma in keV.")
    ] = None
    form_factor: Annotated[
        str | None, detector_flag("The nuclear form factor: helm (the default) or woods-saxon.")
    ] = None


@dataclasses.dataclass
class DetectorFlags(ResponseFlags):
    """A whole detector: its response, and its target, exposure, backgrounds and live periods."""

    target: Annotated[
        str | None, detector_flag("The target, such as Ge76 (the default), Xe or CaWO4.")
    ] = None
    exposure: Annotated[float | None, detector_flag("The exposure in kg day.")] = None
    background_rate: Annotated[
        list[str] | None,
        detector_flag(
            f"{_CURVE_HELP}, or exp:RATE,SCALE; in events / (kg day keV), as recorded or after "
            "recoil: as recoils. Repeats add; NAME=... gives one an amplitude of its own."
        ),
    ] = None
    quenching_factor: Annotated[
        list[str] | None,
        detector_flag(
            f"{_CURVE_HELP}: measured keV per recoil keV; Na=0.3 is for one element. Repeats."
        ),
    ] = None
    live: Annotated[
        list[str] | None,
        detector_flag(
            "A live period such as 2024-01-01..2025-01-01, which repeats; or a table's path."
        ),
    ] = None


@dataclasses.dataclass
class FileFlags:
    """How to read a file of measured data, where its header does not say."""

    column: Annotated[str | None, file_flag("The energy column's name, or its number from 1.")] = (
        None
    )
    unit: Annotated[str | None, file_flag("eV, keV, MeV or keVee, if the header gives none.")] = (
        None
    )
    quenching: Annotated[str | None, file_flag("keVee per keV, or file.py:function to keV.")] = None
    table: Annotated[
        str | None,
        file_flag(
            "The block, sheet, array or tree. Any path takes these as FILE?table=2&column=E."
        ),
    ] = None
    kind: Annotated[
        str | None, file_flag("events, histogram or amplitudes, if the header does not say.")
    ] = None
    value_column: Annotated[str | None, file_flag("A histogram's column of counts.")] = None
    dates: Annotated[str | None, file_flag("With --live: the column of dates, or none.")] = None
    date_format: Annotated[
        str | None, file_flag("iso, unix, mjd or a pattern such as %d.%m.%Y.")
    ] = None


@dataclasses.dataclass
class FitFlags:
    """What is fitted, and by which method. Most of these are also keys of an analysis file."""

    model: Annotated[
        list[str] | None,
        analysis_flag(
            "simple, shifted_v0 (the default), shifted, shifted_dv, modified, shm, mao, stream, "
            "shm++, s1, triaxial, galactic_stream, chebyshevN, tng50, ensemble:PATH, "
            "particles:FILE, a table's path or file.py:Name. Repeat it to compare models."
        ),
    ] = None
    prior: Annotated[
        list[str] | None,
        analysis_flag(
            "v0=160..300, v0=230+-20, v0=230+-20,160..300, v0=220 or mass=log:5..500; "
            "simple.v0=... is for one of several models. efficiency_scale=1+-0.1 frees that "
            "factor, as for energy_scale and resolution_scale. Repeats."
        ),
    ] = None
    method: Annotated[
        str | None,
        analysis_flag(
            "windows (the paper's; the default), events (their likelihood) or halo-independent."
        ),
    ] = None
    paper: Paper = False
    bins: Annotated[
        int | None, analysis_flag("The number of bins; with --method events, for a binned fit.")
    ] = None
    cells: Annotated[
        int | None, analysis_flag("With --method events, the number of true energies in a table.")
    ] = None
    first_bin: FirstBin = None
    window: Annotated[int | None, analysis_flag("The most bins in one window.")] = None
    vmax: Annotated[
        float | None, analysis_flag("Where the paper's halos end, in km/s; by default 700.")
    ] = None
    normalization: Annotated[
        str | None,
        analysis_flag("range (the default) fits f1 over the measured speeds; none takes Z = 1."),
    ] = None
    full_covariance: Annotated[
        bool, analysis_flag("Use the correlations of the points.", "--full-covariance")
    ] = False
    mass_cuts: MassCuts = None
    mass_error: Annotated[
        str | None,
        analysis_flag("How a measured mass's error enters: fitted (the default) or diagonal."),
    ] = None
    subtract_background: SubtractBackground = False
    speeds: Annotated[
        str | None, model_free_flag("Where eta~ gets intervals, in km/s, such as 200,300.")
    ] = None
    ranges: Annotated[
        str | None, model_free_flag("The edges in km/s of ranges in which f1 is weighed.")
    ] = None
    toys: Annotated[
        int | None, model_free_flag("The simulations that calibrate a fit; by default 400.")
    ] = None
    steps: Annotated[int | None, model_free_flag("The steps of a fit's eta; by default 48.")] = None


@dataclasses.dataclass
class MeasurementFlags:
    """All that `jaxdm fit` and `jaxdm compare` share: a file of data, and how to analyse it."""

    file: Annotated[
        str,
        typer.Argument(
            help="Events, a histogram, a TOML analysis, example:NAME or -.", metavar="FILE"
        ),
    ]
    detector: DetectorFlags
    file_format: FileFlags
    fitting: FitFlags
    interaction: InteractionFlags
    mass: Annotated[float | None, analysis_flag("The WIMP mass in GeV, if it is known.")] = None


@dataclasses.dataclass
class TruthFlags:
    """What is simulated: the true halo and WIMP, and the number of events."""

    interaction: InteractionFlags
    halo: HaloName = "shifted"
    halo_parameter: HaloValues = None
    mass: TrueMass = 100.0
    cross_section: CrossSection = 1e-45
    density: Density = None
    events: Annotated[
        float | None,
        simulation_flag(
            "The mean number of events in each data set; 500 unless --exposure is given."
        ),
    ] = None
    background: Annotated[
        float | None, simulation_flag("The background's share of the events.")
    ] = None
    reconstruct_mass: Annotated[
        bool, simulation_flag("Measure the mass, with two more data sets.", "--reconstruct-mass")
    ] = False
    mass_targets: Annotated[
        str | None, simulation_flag("The targets of those two data sets; by default Si28,Ge76.")
    ] = None


@dataclasses.dataclass
class LimitFlags:
    """The flags that only `jaxdm limit` has. A toy is a simulated experiment."""

    masses: Annotated[
        str | None,
        limit_flag("The WIMP masses in GeV, such as 5,10,20; by default log:5..1000:24."),
    ] = None
    statistic: Annotated[
        str | None,
        limit_flag(
            "poisson, feldman-cousins, max-gap, optimum-interval (the default with no background), "
            "profile (the default with one), cls, or file.py:Name."
        ),
    ] = None
    count: Annotated[
        int | None, limit_flag("The events in the whole range, in place of a file.")
    ] = None
    background_events: Annotated[
        float | None, limit_flag("The expected background in the whole range, in place of a rate.")
    ] = None
    cl: Annotated[float | None, limit_flag("The confidence level; by default 0.9.")] = None
    toys: Annotated[
        int | None,
        limit_flag(
            "The simulated experiments at each tested signal; by default 2000. 0 is asymptotic."
        ),
    ] = None
    seed: Annotated[int | None, limit_flag("The seed of the toys; by default 0.")] = None
    prior: Annotated[
        list[str] | None, limit_flag("An uncertainty, such as background=30+-5. Repeats.")
    ] = None
    bins: Annotated[
        int | None,
        limit_flag("The bins in which toys count a list of events; by default 32 or more."),
    ] = None
    power_constraint: Annotated[
        str | None,
        limit_flag(
            "The expected limit to which a stronger one is raised: 1sigma (the default for "
            "profile), median or none."
        ),
    ] = None
    cells: Annotated[
        int | None, limit_flag("The number of true energies in a detector's table.")
    ] = None
    halo: Annotated[
        list[str] | None,
        limit_flag(
            "The halo, as for spectrum; by default shm. Repeat it to compare several. tng50 or "
            "ensemble:PATH gives the quantiles of an ensemble's limits."
        ),
    ] = None
    halo_parameter: HaloValues = None
    density: Annotated[
        float | None,
        limit_flag("The local density in GeV/cm^3; by default 0.3, or an ensemble's own."),
    ] = None
    curve: Annotated[
        list[str] | None, limit_flag("A table of another limit, for the figure. Repeats.")
    ] = None


@dataclasses.dataclass
class BatchFlags:
    """How many experiments are simulated, and which processes share them."""

    experiments: Annotated[int, batch_flag("The number of experiments to simulate.")] = 5000
    seed: Seed = 0
    coordinator: Annotated[
        str | None,
        batch_flag("Process 0's HOST:PORT, or 'auto' under srun or Open MPI 4, to share the work."),
    ] = None
    processes: Annotated[int | None, batch_flag("How many processes share the work.")] = None
    process_id: Annotated[int | None, batch_flag("This process's number, from 0.")] = None
