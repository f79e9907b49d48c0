"""Ensembles by their names on the command line."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm

LIMIT = "limit events.csv --target Ge76 --qmin 5 --qmax 50 --exposure 100 --masses 20,50"


@pytest.fixture
def files(here):
    v = np.linspace(0, 800, 81)
    f1 = [v**2 * np.exp(-((v / v0) ** 2)) for v0 in (250, 300, 350)]
    table = np.column_stack([v, *f1])
    np.savetxt("halos.csv", table, delimiter=",", header="speed [km/s],a,b,c", comments="")
    (here / "rho.csv").write_text("halo,density [GeV/cm^3]\nc,0.6\na,0.2\nb,0.4\n")
    (here / "events.csv").write_text("energy [keV]\n8\n")
    return [jaxdm.TabulatedHalo(v, curve) for curve in f1]


def test_a_limit_takes_each_member_of_a_file_at_its_own_density(command, files):
    halo = "ensemble:halos.csv?densities=rho.csv"
    result = command(f"{LIMIT} --statistic poisson --json --halo", halo).json
    detector = jaxdm.Detector("Ge76", 5, 50, exposure=100)
    events = [
        jaxdm.expected_events(detector, halo, 50, density=density)
        for halo, density in zip(files, (0.2, 0.4, 0.6), strict=True)
    ]
    # One event excludes a mean of 3.8897 at 90%.
    assert_allclose(result["upper"][1], 1e-45 * 3.8897 / float(np.median(events)), rtol=5e-3)
    assert set(result["quantiles"]) >= {"lo1", "hi1", "lo2", "hi2"}


@pytest.mark.slow
def test_a_study_draws_members_and_fits_the_learned_model(command, here):
    line = "study --method events --halo tng50 --model tng50?components=2 --experiments 200"
    result = command(f"{line} --json --out .").json
    at = result["f1"]["v"].index(350)
    assert {"z[0]", "z[1]"} <= set(result["parameters"]) and result["failed"] == 0
    assert 0.5 < result["f1"]["coverage2"][at] <= 1
    assert (here / "study_coverage.png").is_file() and (here / "study_coverage.csv").is_file()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{LIMIT} --halo tng50 --halo shm", "the only halo"),
        (f"{LIMIT} --halo tng50?members=many", "whole number"),
        (f"{LIMIT} --halo tng50?colour=red", "option of tng50"),
        (f"{LIMIT} --halo ensemble:", "needs a path"),
        ("limit example:cdms_si.toml --masses 10 --halo tng50 --prior v0=250", "v0"),
        (f"{LIMIT} --halo tng50?density=true&seed=3", "seed applies to the draws"),
        ("spectrum --halo tng50", "ensemble"),
    ],
)
def test_mistakes_are_refused_by_name(command, files, line, words):
    assert words in command(line).cause


def test_halo_sets_aside_the_files_model_with_its_priors(command, here):
    line = "--masses 10 --statistic poisson --json --halo shifted"
    plain = command(f"limit example:cdms_si.toml {line}")
    with_prior = command(f"limit example:cdms_si.toml {line} --prior v_esc=500")
    assert with_prior.json["upper"] == plain.json["upper"]
    assert "--prior v_esc is set aside" in with_prior.err


def test_halo_replaces_a_files_ensemble_without_reading_it(command, here):
    example = jaxdm.example_path("cdms_si.toml")
    analysis = example.read_text().replace('"shm"', '"ensemble:missing.csv"')
    assert "missing.csv" in analysis
    (here / "analysis.toml").write_text(analysis)
    line = "--masses 10 --statistic poisson --json --halo shm"
    replaced = command(f"limit analysis.toml {line}").json
    assert replaced["upper"] == command(f"limit example:cdms_si.toml {line}").json["upper"]
