"""The commands of `jaxdm`, and the entry point that runs them.

Each function under `@_command` is one command. Its docstring is the command's --help text, and its
arguments are flags, or groups of flags from `flags.py`. Inside `with running(...)` it imports the
module that does its work. That import waits until then so that help comes at once, without JAX.
"""

import gc
import os
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

import jaxdm
from jaxdm.cli import endings, flags
from jaxdm.cli.flag_groups import flattened
from jaxdm.cli.flags import (
    batch_flag,
    detector_flag,
    general_flag,
    interaction_flag,
    simulation_flag,
)
from jaxdm.cli.report import recording_command_line
from jaxdm.cli.running import running
from jaxdm.cli.streams import with_guarded_streams
from jaxdm.errors import InputError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

# The endings by which `simulate --out` names one text file, and those that it cannot write.
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_REFUSED_SUFFIXES = (".npy", ".npz", ".json", ".toml")
# Importing and tracing make millions of objects that stay alive, so garbage is collected seldom.
_OBJECTS_BETWEEN_COLLECTIONS = 5_000_000


def _command(function: Callable[..., None]) -> None:
    """Register a function with `app` as the command of the same name.

    An argument that is a dataclass becomes one flag for each field. This decorator returns None, so
    the function cannot be called by its name afterwards.
    """
    app.command()(flattened(function))


@app.callback(invoke_without_command=True)
def _before_any_command(
    context: typer.Context,
    version: Annotated[bool, general_flag("Print the version.", "--version")] = False,
) -> None:
    """The dark-matter speed distribution and the WIMP mass from nuclear recoil energies."""
    if version:
        typer.echo(f"jaxdm {jaxdm.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())
        raise typer.Exit


@_command
def study(
    truth: flags.TruthFlags,
    detector: flags.DetectorFlags,
    fitting: flags.FitFlags,
    batch: flags.BatchFlags,
    output: flags.OutputFlags,
    chunk: Annotated[
        int | None, batch_flag("The most experiments that a device works on at once.")
    ] = None,
    intervals: Annotated[
        str,
        general_flag(
            "The kind of interval whose coverage is measured: curvature, profile or marginal."
        ),
    ] = "curvature",
    redraw_priors: Annotated[
        bool,
        general_flag("Move each Gaussian prior's mean at random by its sigma.", "--redraw-priors"),
    ] = False,
    fit_interaction: Annotated[
        list[str] | None,
        interaction_flag(
            "The interaction to fit, if not the true one. Repeat it to compare several."
        ),
    ] = None,
) -> None:
    """Simulate many experiments, fit each, and say how well that works."""
    with running("study", output, "float32", batch) as report:
        from jaxdm.cli import simulations

        simulations.study(
            report,
            truth,
            detector,
            fitting,
            batch,
            chunk=chunk,
            intervals=intervals,
            redraw_priors=redraw_priors,
            fit_interaction=fit_interaction,
        )


@_command
def fit(
    measurement: flags.MeasurementFlags,
    output: flags.OutputFlags,
    intervals: Annotated[
        str | None,
        general_flag("marginal (the default for few parameters), profile (for more) or curvature."),
    ] = None,
    sample: Annotated[bool, general_flag("Sample the posterior with NUTS.", "--sample")] = False,
    seed: Annotated[
        int | None, general_flag("The seed of --sample, or of the toys; by default 0.")
    ] = None,
) -> None:
    """Fit a halo model to measured events."""
    with running("fit", output, "float64") as report:
        from jaxdm.cli import measurements

        measurements.fit(report, measurement, intervals, sample, seed)


@_command
def compare(measurement: flags.MeasurementFlags, output: flags.OutputFlags) -> None:
    """Rank halo models on measured events by their evidence; by default the paper's five."""
    with running("compare", output, "float64") as report:
        from jaxdm.cli import measurements

        measurements.compare(report, measurement)


@_command
def limit(
    options: flags.LimitFlags,
    detector: flags.DetectorFlags,
    file_format: flags.FileFlags,
    interaction: flags.InteractionFlags,
    output: flags.OutputFlags,
    file: Annotated[
        str | None,
        typer.Argument(help="As for fit. Without one or --count, the sensitivity.", metavar="FILE"),
    ] = None,
) -> None:
    """The upper limit on the cross section at each mass, or a detector's sensitivity."""
    with running("limit", output, "float32") as report:
        from jaxdm.cli import exclusion

        exclusion.set_limit(report, file, detector, file_format, interaction, options)


@_command
def mass(
    files: Annotated[tuple[str, str], typer.Argument(help="Two event lists.", metavar="FILE FILE")],
    targets: Annotated[str, general_flag("The two targets, such as Si28,Ge76.")],
    exposures: Annotated[str, general_flag("The two exposures in kg day, such as 6.46,1.")],
    response: flags.ResponseFlags,
    file_format: flags.FileFlags,
    interaction: flags.InteractionFlags,
    output: flags.OutputFlags,
    first_bin: flags.FirstBin = None,
    mass_cuts: flags.MassCuts = None,
    background_rate: Annotated[
        list[str] | None,
        detector_flag("As for fit, in both targets; Si28=... is for that one. Repeats add."),
    ] = None,
    subtract_background: flags.SubtractBackground = False,
    paper: flags.Paper = False,
) -> None:
    """The WIMP mass from the events in two targets, with no halo model."""
    with running("mass", output, "float64") as report:
        from jaxdm.cli import measurements

        data_sets = measurements.two_data_sets(
            files,
            targets,
            exposures,
            response,
            file_format,
            background_rates=background_rate or [],
            as_paper=paper,
        )
        measurements.mass(
            report,
            data_sets,
            interaction,
            first_bin=first_bin,
            mass_cuts=mass_cuts,
            subtract_background=subtract_background,
            as_paper=paper,
        )


@_command
def simulate(
    truth: flags.TruthFlags,
    detector: flags.DetectorFlags,
    output: flags.OutputFlags,
    seed: flags.Seed = 0,
    index: Annotated[
        int, simulation_flag("Simulate this experiment of the study that has the same seed.")
    ] = 0,
    paper: flags.PaperFormFactor = False,
) -> None:
    """Simulate one experiment. Print its events, or write them with --out DIR or FILE.csv."""
    file_name = None
    if output.out is not None and _names_an_event_file(output.out):
        if output.asks_for_figures:
            raise InputError(f"{output.out} holds only the events: give --out a folder for figures")
        file_name = output.out.name
        output.out = output.out.parent
    with running("simulate", output, "float32") as report:
        from jaxdm.cli import simulations

        simulations.simulate(
            report, truth, detector, seed=seed, index=index, as_paper=paper, file_name=file_name
        )


def _names_an_event_file(out: pathlib.Path) -> bool:
    """Say whether the --out of `simulate` names one text file, and not a folder.

    A file name that ends in .npy, .npz, .json or .toml raises an `InputError`.
    """
    if os.path.isdir(out):
        return False
    suffix = out.suffix.lower()
    if suffix in _REFUSED_SUFFIXES:
        raise InputError(f"simulate writes text: give --out a folder or FILE.csv, not {out}")
    return suffix in _TEXT_SUFFIXES


@_command
def reproduce(
    batch: flags.BatchFlags,
    output: flags.OutputFlags,
    table: Annotated[
        list[int] | None, general_flag("Only this table of the paper. Repeats.")
    ] = None,
) -> None:
    """Compute the result tables of arXiv:1403.5610, and print them beside the paper's."""
    with running("reproduce", output, "float32", batch) as report:
        checkpoint = report.start_checkpoint()
        result = jaxdm.reproduce(table, batch.experiments, batch.seed, checkpoint=checkpoint)
        report.set_result(result)


@_command
def spectrum(
    interaction: flags.InteractionFlags,
    detector: flags.DetectorFlags,
    output: flags.OutputFlags,
    halo: flags.HaloName = "shm",
    halo_parameter: flags.HaloValues = None,
    mass: flags.TrueMass = 100.0,
    cross_section: flags.CrossSection = 1e-45,
    density: flags.Density = None,
    energies: Annotated[
        str | None, general_flag("In keV, such as 1,5,10; by default a grid over the range.")
    ] = None,
    paper: flags.PaperFormFactor = False,
    modulation: Annotated[
        bool,
        general_flag("Give the yearly mean, the amplitude and the peak's day.", "--modulation"),
    ] = False,
) -> None:
    """The rate in events / (kg day keV), through a detector if one is given."""
    with running("spectrum", output, "float64") as report:
        from jaxdm.cli import simulations

        truth = flags.TruthFlags(interaction, halo, halo_parameter, mass, cross_section, density)
        simulations.spectrum(
            report, truth, detector, energies=energies, as_paper=paper, modulation=modulation
        )


@_command
def info(
    json: Annotated[bool, general_flag("Print one JSON object.", "--json")] = False,
    out: Annotated[pathlib.Path | None, general_flag("Write info.csv here.", metavar="DIR")] = None,
) -> None:
    """The devices, the precision, the compilation cache and the library versions."""
    with running("info", flags.OutputFlags(json, out), "float32") as report:
        from jaxdm.cli import about

        about.info(report)


@_command
def examples(
    json: Annotated[bool, general_flag("Print one JSON object.", "--json")] = False,
    out: Annotated[pathlib.Path | None, general_flag("Copy them here.", metavar="DIR")] = None,
) -> None:
    """List the shipped example files. Any FILE may be given as example:NAME."""
    with running("examples", flags.OutputFlags(json, out), "float32") as report:
        from jaxdm.cli import about

        about.examples(report)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with recording_command_line(arguments):
            return app(list(arguments), prog_name="jaxdm", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return endings.INTERRUPTED
    except endings.Terminated:
        return endings.TERMINATED
    except Exception as error:
        cause = endings.cause_of(error)
        if not cause:  # a fault of jaxdm's own keeps its traceback
            raise
        print("error:", cause, file=sys.stderr)
        return endings.FAILED


def main() -> None:
    """Run the command line of this process, and exit with its status."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    endings.obey_sigterm()
    sys.exit(with_guarded_streams(lambda: run(sys.argv[1:])))
