"""The commands. Each imports its work only when it runs, so that help comes at once."""

import gc
import os
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

import jaxdm
from jaxdm.cli import endings
from jaxdm.cli import flags as f
from jaxdm.cli.flag_groups import flattened
from jaxdm.cli.report import typed_as
from jaxdm.cli.running import running
from jaxdm.cli.streams import with_guarded_streams
from jaxdm.errors import InputError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
_own = f.option("Options")


def _command(function: Callable[..., None]) -> None:
    app.command()(flattened(function))


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, _own("Print the version.", "--version")] = False,
) -> None:
    """The dark-matter speed distribution and the WIMP mass from nuclear recoil energies."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"jaxdm {jaxdm.__version__}" if version else context.get_help())
        raise typer.Exit


@_command
def study(
    truth: f.Truth,
    apparatus: f.Apparatus,
    fitting: f.Fitting,
    batch: f.Batch,
    output: f.Output,
    chunk: Annotated[
        int | None, f.option("Experiments")("Experiments per call and device.")
    ] = None,
    intervals: Annotated[
        str, _own("Each fit's own, whose coverage is given: curvature, profile or marginal.")
    ] = "curvature",
    redraw_priors: Annotated[
        bool, _own("Move each Gaussian prior's mean at random by its sigma.", "--redraw-priors")
    ] = False,
    fit_interaction: Annotated[
        list[str] | None,
        f.option("Interaction")("What is fitted, if not the true one. Repeat it to compare them."),
    ] = None,
) -> None:
    """Simulate many experiments, fit each, and say how well that works."""
    with running("study", output, "float32", batch) as report:
        from jaxdm.cli import simulations

        own = {"intervals": intervals, "redraw_priors": redraw_priors}
        simulations.study(report, truth, apparatus, fitting, batch, chunk, own, fit_interaction)


@_command
def fit(
    measurement: f.Measurement,
    output: f.Output,
    intervals: Annotated[
        str | None,
        _own("marginal (the default for few parameters), profile (for more) or curvature."),
    ] = None,
    sample: Annotated[bool, _own("Sample the posterior with NUTS.", "--sample")] = False,
    seed: Annotated[int | None, _own("The seed of --sample, or of the toys; by default 0.")] = None,
) -> None:
    """Fit a halo model to measured events."""
    with running("fit", output, "float64") as report:
        from jaxdm.cli import measurements

        measurements.fit(report, measurement, intervals, sample, seed)


@_command
def compare(measurement: f.Measurement, output: f.Output) -> None:
    """Rank halo models on measured events by their evidence; by default the paper's five."""
    with running("compare", output, "float64") as report:
        from jaxdm.cli import measurements

        measurements.compare(report, measurement)


@_command
def limit(
    own: f.Exclusion,
    apparatus: f.Apparatus,
    form: f.FileFormat,
    scattering: f.Scattering,
    output: f.Output,
    file: Annotated[
        str | None,
        typer.Argument(help="As for fit. Without one or --count, the sensitivity.", metavar="FILE"),
    ] = None,
) -> None:
    """The upper limit on the cross section at each mass, or a detector's sensitivity."""
    with running("limit", output, "float32") as report:
        from jaxdm.cli import exclusion, values

        exclusion.limits(report, file, values.data_table(apparatus, form), scattering, own)


@_command
def mass(
    files: Annotated[tuple[str, str], typer.Argument(help="Two event lists.", metavar="FILE FILE")],
    targets: Annotated[str, _own("The two targets, such as Si28,Ge76.")],
    exposures: Annotated[str, _own("The two exposures in kg day, such as 6.46,1.")],
    energies: f.Range,
    form: f.FileFormat,
    scattering: f.Scattering,
    output: f.Output,
    first_bin: f.FirstBin = None,
    mass_cuts: f.MassCuts = None,
    background_rate: Annotated[
        list[str] | None,
        f.option("Detector")("As for fit, in both targets; Si28=... is for that one. Repeats add."),
    ] = None,
    subtract_background: f.SubtractBackground = False,
    paper: f.Paper = False,
) -> None:
    """The WIMP mass from the events in two targets, with no halo model."""
    with running("mass", output, "float64") as report:
        from jaxdm.cli import measurements

        data = measurements.two_data_sets(
            files, targets, exposures, energies, form, paper, background_rate or []
        )
        measurements.mass(
            report, data, first_bin, mass_cuts, paper, subtract_background, scattering
        )


@_command
def simulate(
    truth: f.Truth,
    apparatus: f.Apparatus,
    output: f.Output,
    seed: f.Seed = 0,
    index: Annotated[int, f.option("Simulation")("Which experiment of that seed's study.")] = 0,
    paper: f.PaperFormFactor = False,
) -> None:
    """Simulate one experiment. Print its events, or write them with --out DIR or FILE.csv."""
    file = None
    suffix = "" if output.out is None or os.path.isdir(output.out) else output.out.suffix.lower()
    if suffix in (".npy", ".npz", ".json", ".toml"):
        raise InputError(f"simulate writes text: give --out a folder or FILE.csv, not {output.out}")
    if output.out is not None and suffix in (".csv", ".tsv", ".txt", ".dat"):
        output.out, file = output.out.parent, output.out.name
    with running("simulate", output, "float32") as report:
        from jaxdm.cli import simulations

        simulations.simulate(report, truth, apparatus, seed, index, paper, file)


@_command
def reproduce(
    batch: f.Batch,
    output: f.Output,
    table: Annotated[list[int] | None, _own("Only this table of the paper. Repeats.")] = None,
) -> None:
    """Compute the result tables of arXiv:1403.5610, and print them beside the paper's."""
    with running("reproduce", output, "float32", batch) as report:
        checkpoint = report.start_checkpoint()
        report.result(jaxdm.reproduce(table, batch.experiments, batch.seed, checkpoint=checkpoint))


@_command
def spectrum(
    scattering: f.Scattering,
    apparatus: f.Apparatus,
    output: f.Output,
    halo: f.HaloName = "shm",
    halo_parameter: f.HaloValues = None,
    mass: f.TrueMass = 100.0,
    cross_section: f.CrossSection = 1e-45,
    density: f.Density = 0.3,
    energies: Annotated[
        str | None, _own("In keV, such as 1,5,10; by default a grid over the range.")
    ] = None,
    paper: f.PaperFormFactor = False,
    modulation: Annotated[
        bool, _own("Give the yearly mean, the amplitude and the peak's day.", "--modulation")
    ] = False,
) -> None:
    """The rate in events / (kg day keV), through a detector if one is given."""
    with running("spectrum", output, "float64") as report:
        from jaxdm.cli import simulations

        truth = f.Truth(scattering, halo, halo_parameter, mass, cross_section, density)
        simulations.spectrum(report, truth, apparatus, energies, paper, modulation)


@_command
def info(
    json: Annotated[bool, _own("Print one JSON object.", "--json")] = False,
    out: Annotated[pathlib.Path | None, _own("Write info.csv here.", metavar="DIR")] = None,
) -> None:
    """The devices, the precision, the compilation cache and the library versions."""
    with running("info", f.Output(json, out), "float32") as report:
        from jaxdm.cli import about

        about.info(report)


@_command
def examples(
    json: Annotated[bool, _own("Print one JSON object.", "--json")] = False,
    out: Annotated[pathlib.Path | None, _own("Copy them here.", metavar="DIR")] = None,
) -> None:
    """List the shipped example files. Any FILE may be given as example:NAME."""
    with running("examples", f.Output(json, out), "float32") as report:
        from jaxdm.cli import about

        about.examples(report)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with typed_as(arguments):
            return app(list(arguments), prog_name="jaxdm", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return endings.INTERRUPTED
    except endings.Terminated:
        return endings.TERMINATED
    except Exception as error:
        if not (cause := endings.cause_of(error)):
            raise
        print("error:", cause, file=sys.stderr)
        return endings.FAILED


def main() -> None:
    # Importing and tracing make millions of objects that stay alive, so collect seldom.
    gc.set_threshold(5_000_000)
    endings.obey_sigterm()
    sys.exit(with_guarded_streams(lambda: run(sys.argv[1:])))
