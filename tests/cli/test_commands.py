"""Each command's result. They are in one file so that they share compiled code."""

import csv
import pathlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm

STATISTICS = {"best", "median", "lo1", "hi1", "lo2", "hi2"}
FIT = "fit example:ge76.csv --target Ge76 --mass 100 --paper --bins 5 --first-bin 10 --window 3"
MASS = "mass example:si28.csv example:ge76_second.csv --targets Si28,Ge76 --exposures 6.46,1"


def names(folder):
    return {path.name for path in folder.iterdir()}


@pytest.fixture(scope="module")
def fitted(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    return command(f"{FIT} --prior v0=160..300 --json --out", folder).json, folder


@pytest.mark.slow
def test_fit_agrees_with_an_independent_numpy_implementation(fitted):
    found, _ = fitted
    points, v0 = found["points"], found["parameters"]["v0"]
    assert (found["events"]["read"], found["events"]["used"]) == (508, 508)
    assert_allclose(points["v"], [94.7646, 147.463, 190.525, 251.699, 312.225, 349.957], 1e-3)
    f1 = [5.92413e-4, 7.79813e-4, 1.74714e-3, 3.04703e-3, 3.65886e-3, 4.22167e-3]
    assert_allclose(points["f1"], f1, 1e-3)
    sigma = [9.24931e-4, 6.05563e-4, 4.39267e-4, 5.52641e-4, 6.75414e-4, 1.34406e-3]
    assert_allclose(points["sigma"], sigma, 0.02)
    assert v0["lo1"] < v0["best"] == pytest.approx(221.31, abs=0.5)
    assert v0["hi1"] > v0["best"]


def test_out_holds_figures_tables_and_a_result_that_loads(fitted):
    found, folder = fitted
    best = found["parameters"]["v0"]["best"]
    assert names(folder) == {pathlib.Path(file).name for file in found["files"]}
    assert (folder / "fit_f1.png").read_bytes().startswith(b"\x89PNG")
    (row,) = csv.DictReader((folder / "fit.csv").read_text().splitlines())
    assert (row["parameter"], float(row["best"]), row["unit"]) == ("v0", best, "km/s")
    result = jaxdm.load(folder)
    assert (result.best["v0"], result.setup["precision"]) == (best, "float64")


def test_a_table_has_units_and_flags_without_effect_are_reported(command):
    status, out, err = command(f"{FIT} --exposure 3")
    assert status == 0
    assert all(text in out for text in ("f1 [s/km]", "221.3", "km/s", "v0=160..300"))
    assert err.startswith("warning: --exposure has no effect")


def test_compare_ranks_the_models_with_their_own_priors(command):
    flags = "--model shifted_v0,narrow.py:model --prior narrow.py:model.v0=100..110"
    line = FIT.replace("fit", "compare", 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(pathlib.Path(__file__).parent)
        true, narrow = command(f"{line} {flags} --json").json["models"]
    assert (true["model"], narrow["model"]) == ("shifted_v0", "narrow.py:model")
    assert true["probability"] > 0.99
    assert narrow["best"]["v0"] == pytest.approx(110)


def test_mass_agrees_with_an_independent_numpy_implementation(command):
    mass = command(f"{MASS} --qmin 0 --qmax 100 --first-bin 10 --paper --json").json
    found = [mass["parameters"]["mass"][key] for key in ("best", "lo1", "hi1")]
    assert_allclose(found, [113.7, 99.0, 131.1], 0.05)


@pytest.mark.slow
def test_an_analysis_file_runs_the_whole_chain(command):
    found = command("fit example:two_targets.toml --json").json
    assert [each["used"] for each in found["events"]["data_sets"]] == [508, 463, 514]
    for name, truth in {"v0": 220, "mass": 100}.items():
        fit = found["parameters"][name]
        assert abs(fit["best"] - truth) < fit["hi1"] - fit["lo1"] < 0.6 * truth


def test_fit_reads_what_simulate_writes(command, here):
    printed = command("simulate --seed 3 --paper").out
    count = command("simulate --seed 3 --paper --json --out mine.csv").json["events"]
    assert names(here) == {"mine.csv"}
    assert (here / "mine.csv").read_text() == printed != command("simulate --paper").out
    found = command(FIT.replace("example:ge76.csv", "mine.csv"), "--json").json
    assert found["events"]["read"] == count
    assert found["parameters"]["v0"]["best"] == pytest.approx(220, abs=30)


@pytest.mark.slow
def test_an_experiment_with_no_events_gives_a_limit(command, here):
    assert command("simulate --events 1e-6 --paper --json --out none.csv").json["events"] == 0
    assert "too few events: 0" in command("fit none.csv --mass 100").cause
    flags = "--method events --mass 100 --exposure 1e4 --prior v0=220 --intervals curvature"
    found = command(f"fit none.csv {flags} --json").json
    assert (found["events"]["read"], found["status"]) == (0, "on a bound")


def test_study_has_the_stated_defaults_and_keys(command):
    found = command("study --experiments 200 --paper --json").json
    v0 = found["parameters"]["v0"]
    assert (found["experiments"], found["failed"], found["model"]) == (200, 0, "shifted_v0")
    assert v0.keys() >= STATISTICS
    assert v0["lo2"] < v0["lo1"] < v0["median"] < v0["hi1"] < v0["hi2"]
    assert v0["median"] == pytest.approx(220, abs=6)
    assert 0.5 < v0["coverage1"] <= 1


@pytest.mark.slow
def test_reproduce_computes_one_table(command):
    rows = command("reproduce --table 2 --experiments 200 --json").json["rows"]
    assert [(row["table"], row["parameter"]) for row in rows] == [(2, "v0")] * 4
    assert all(abs(row["difference"]["median"]) < 0.5 for row in rows)


def test_spectrum_is_the_rate_at_the_given_energies(command):
    line = "spectrum --target Xe --mass 50 --halo shm --energies 1,5,10 --json"
    once, twice = (command(f"{line} --cross-section {s}").json for s in ("1e-45", "2e-45"))
    assert once["energy"] == [1, 5, 10]
    assert 1e-4 > once["rate"][0] > once["rate"][1] > once["rate"][2] > 1e-5
    assert_allclose(twice["rate"], 2 * np.array(once["rate"]))


def test_the_default_energies_resolve_a_light_wimp(command):
    found = command("spectrum --target Xe --mass 5 --json").json
    assert (np.diff(found["energy"]) > 0).all()
    assert found["energy"][-1] == 100
    assert np.count_nonzero(found["rate"]) >= 40


def test_what_a_users_code_prints_stays_off_standard_output(command, here):
    (here / "cut.py").write_text("print('chatter')\nhalf = 0.5\n")
    outcome = command("spectrum --efficiency cut.py:half --energies 1,5,10 --json")
    assert len(outcome.json["rate"]) == 3
    assert "chatter" in outcome.err


def test_info_and_examples(command, here):
    assert command("info --json").json["versions"]["jaxdm"] == jaxdm.__version__
    assert set(command("examples --json --out .").json["examples"]) == names(here) >= {"ge76.csv"}
    (here / "ge76.csv").write_text("1\n")
    assert "would be replaced" in command("examples --out .").cause
    assert (here / "ge76.csv").read_text() == "1\n"


def test_quenching_and_backgrounds_from_flags(command):
    line = "spectrum --target NaI --energies 2 --qmax 10 --cross-section 0 --json"
    flags = "--quenching-factor Na=0.5 --quenching-factor I=0.25 --background-rate flat=0.1"
    found = command(f"{line} {flags} --background-rate neutrons=recoil:I=exp:3,8").json
    assert found["background"] == pytest.approx([0.1 + 3 * np.exp(-1) / 0.25])


def test_mass_takes_each_targets_background_and_says_when_its_interval_is_open(command):
    line = f"{MASS} --json --background-rate Si28=0 --background-rate"
    assert "background of Ge76 unless" in command(f"{line} Ge76=1").json["warnings"][0]
    assert "Ge76 has none" in command(f"{line} Si28=1 --subtract-background").cause
    assert "did you mean 'Ge76'" in command(f"{line} Ge=1").cause
    found = command(f"{MASS.replace('6.46,1', '11,1')} --json").json
    assert found["parameters"]["mass"]["hi1"] is None
    assert found["parameters"]["mass"]["open"] == ["above"]
    assert "no upper bound" in found["warnings"][-1]


def test_a_histogram_fitted_with_no_halo_model(command, tmp_path):
    (path := tmp_path / "bins.csv").write_text("low [keV],high [keV],counts\n5,10,100\n10,20,0\n")
    line = f"fit {path} --target Ge76 --qmin 5 --qmax 20 --exposure 1e5 --method halo-independent"
    found = command(f"{line} --mass 50 --speeds 130,400 --ranges none --toys 20 --json").json
    assert (found["events"]["used"], found["eta"]["v"]) == (100, [130, 400])
    assert found["eta"]["lo2"][0] > 10 * found["eta"]["hi2"][1] > 0
    assert "cannot be measured with one target" in command(line).cause


@pytest.mark.slow
def test_simulated_dates_are_read_back(command, here):
    detector = "--qmin 5 --exposure 1e6 --live 2020-01-01..2020-07-01"
    assert command(f"simulate --halo shm {detector} --out dated.csv").status == 0
    line = f"fit dated.csv {detector} --method events"
    assert "outside the live periods" in command(line.replace("07-01", "06-01")).cause
    assert "has no direction" in command(line).cause


def test_the_modulation_of_a_spectrum(command, tmp_path):
    found = command(
        "spectrum --halo shm++ --modulation --energies 1,60 --json --out", tmp_path
    ).json
    assert found["amplitude"][0] < 0 < found["amplitude"][1] < 0.1 * found["rate"][1]
    assert (tmp_path / "spectrum_modulation.png").exists()


def test_an_interaction_from_flags(command):
    line = "spectrum --target Xe131 --mass 30 --energies 10 --halo-parameter v0=220 --json"
    line += " --halo-parameter ve=232 --interaction operators --interaction-parameter"
    assert command(line, "cp1=1e-6").json["rate"] == pytest.approx([0.66274], rel=0.003)  # DDCalc
    assert "did you mean" in command(line, "cp2=1").cause
    assert "strength=" in command("simulate --interaction anapole").cause


def test_a_limit(command, tmp_path):
    line = "limit example:cdms_si.toml --masses 1,60 --statistic feldman-cousins --json --out"
    found = command(line, tmp_path).json
    assert found["upper"][0] is None and found["upper_events"][1] == pytest.approx(6.72, abs=0.02)
    assert {"limit.csv", "limit.png", "limit.npz"} == {path.name for path in tmp_path.iterdir()}


def test_a_limit_with_no_mass_in_reach_and_a_files_uncertainties(command, tmp_path):
    found = command(
        "limit example:xenon.toml --masses 0.3 --statistic max-gap --json --out", tmp_path
    )
    assert found.json["upper"] == [None] and "fixed: v0, background" in found.err


def test_a_limit_on_a_bare_count(command, tmp_path):
    line = "limit --exposure 100 --masses 50 --json --count 3 --background-events 1"
    found = command(f"{line} --statistic feldman-cousins").json
    assert found["upper_events"] == [pytest.approx(6.42, abs=0.02)]
    section = "[[data]]\ntarget = 'Ge76'\nexposure = 100\ncount = 3\nbackground_events = 1\n"
    (path := tmp_path / "count.toml").write_text(
        f"[limit]\nstatistic = 'feldman-cousins'\n{section}"
    )
    assert command("limit --masses 50 --json", path).json["upper"] == found["upper"]
    assert "not both" in command(f"{line} --background-rate 1").cause
    assert "count is all the data" in command(f"{line} example:ge76.csv").cause
    assert "applies only" in command(f"{line} --statistic poisson --power-constraint none").cause
