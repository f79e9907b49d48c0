"""The flags that stay, and the one line that each mistake gets."""

import pytest
import typer.main

from jaxdm.cli.main import app

ANALYSIS = "qmin qmax bins first-bin window model prior method paper out"
TRUTH = "halo mass target events background reconstruct-mass seed"
CONTRACT = {
    "study": f"{TRUTH} experiments {ANALYSIS}",
    "fit": f"target mass {ANALYSIS}",
    "compare": f"target mass {ANALYSIS}",
    "mass": "targets exposures qmin qmax first-bin paper out",
    "reproduce": "table experiments seed out",
    "spectrum": "target mass cross-section halo energies out",
    "simulate": f"{TRUTH} qmin qmax paper out",
    "info": "out",
    "examples": "out",
}
FIT = "fit example:ge76.csv --mass 100"
MASS = "mass example:si28.csv example:ge76.csv"


@pytest.mark.parametrize("name", CONTRACT)
def test_flags_stay_and_are_explained(name):
    parameters = typer.main.get_command(app).commands[name].params
    flags = {flag for each in parameters for flag in each.opts}
    assert flags >= {f"--{flag}" for flag in ["json", *CONTRACT[name].split()]}
    assert [each.name for each in parameters if not each.help] == []


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit empty.csv --mass 100", "empty.csv is empty"),
        ("fit absent.csv --mass 100 --json", "no such file"),
        ("fit few.csv --mass 100", "too few events"),
        ("fit example:ge76.csv --mass -3", "mass must be positive"),
        ("study --figure-format pdf", "add --out"),
        ("study --no-titles", "add --out"),
        ("study --figure-format png,eps --out figures", "unknown figure format 'eps'"),
        ("simulate --no-titles --out events.csv", "give --out a folder"),
        ("study --mass -3", "mass must be positive"),
        (f"{FIT} --qmin 50 --qmax 50", "must be below q_max"),
        (f"{FIT} --bins 5 --first-bin 60", "do not fit the range"),
        (f"{FIT} --target Gx", "unknown target 'Gx'"),
        (f"{FIT} --paper --prior k=1..2", "parameter of the model shifted_v0: 'k'"),
        (f"{FIT} --prior v0=1...2", "cannot read the prior"),
        (f"{FIT} --model shiftd", "did you mean 'shifted'"),
        (f"{FIT} --model broken.py:Halo", "broken.py, line 2: ZeroDivisionError"),
        (f"{FIT} --method events --window 2", "only to the windowed method"),
        (f"{FIT} --mass-cuts paper", "only to a measured mass"),
        (f"{FIT} --seed 1", "--seed goes with --sample"),
        (f"{FIT} --precision float16", "unknown precision"),
        (f"{FIT} --bins many", "--bins"),
        (f"{FIT} --colour red", "--colour"),
        ("fit example:ge76.csv", "needs the WIMP mass"),
        ("fit example:two_targets.toml --qmin 3", "belongs in a [[data]] section"),
        ("compare example:ge76.csv --mass 100 --model simple", "two or more models"),
        (f"{MASS} --targets Si28 --exposures 1,1", "two targets"),
        (f"{MASS} --targets Si28,Ge76 --exposures 1", "--exposures takes 2 numbers"),
        ("study --events 5 --exposure 5", "not both"),
        ("study --mass-targets Si,Ge", "needs --reconstruct-mass"),
        ("simulate --reconstruct-mass", "add --out DIR"),
        ("simulate --out events.npy", "simulate writes text"),
        ("spectrum --exposure 2", "does not apply"),
        ("spectrum --halo-parameter v0", "NAME=VALUE"),
        ("reproduce --table 99", "unknown result table"),
        # The folder is named, and not the absent file: it is checked before any work.
        ("fit absent.csv --mass 100 --out few.csv/results", "'few.csv' is in the way"),
    ],
)
def test_a_mistake_gets_status_2_and_one_line(command, here, line, cause):
    (here / "empty.csv").touch()
    (here / "few.csv").write_text("energy\n1\n2\n")
    (here / "broken.py").write_text("\n1 / 0\n")
    assert cause in command(line).cause
