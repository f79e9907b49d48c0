"""The TOML analysis file. The command line's tests fit the shipped one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm.errors import InputError, JaxdmWarning
from jaxdm.io.analyses.analysis_file import analysis_from_file

DATA = '[[data]]\nevents = [8.2, 9.5]\ntarget = "Si"\n'
BY_EVENTS = f'method = "events"\n{DATA}'


@pytest.fixture
def read(tmp_path):
    def written(text, encoding="utf-8", **overrides):
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return analysis_from_file(tmp_path / "a.toml", overrides)

    return written


def test_paths_are_relative_to_the_file(read, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "events.csv").write_text("id,E [eV]\n1,8200\n2,9500\n")
    (tmp_path / "cuts.csv").write_text("energy,efficiency\n0,0.2\n100,0.4\n")
    (tmp_path / "mine.py").write_text("def halo(width): ...\n")
    analysis = read(
        'method = "events"\nmodel = "mine.py:halo"\n'
        '[[data]]\nevents = "run/events.csv"\ntarget = "Si"\nefficiency = "cuts.csv"\n'
    )
    assert_allclose(analysis.data[0].events.to_numpy(), [8.2, 9.5], 1e-6)
    assert_allclose(analysis.data[0].detector.efficiency(50.0), 0.3, 1e-6)
    assert analysis.models["mine.py:halo"][0].__name__ == "halo"


def test_curves_in_the_file_itself(read):
    analysis = read(
        BY_EVENTS + "resolution = { variance = [1, 0.3] }\n"
        "background = { rate = 2, scale = 10 }\n"
        "efficiency = { energies = [0, 100], values = [0, 1] }\n"
    )
    detector = analysis.data[0].detector
    found = [detector.resolution(10.0), detector.background(10.0), detector.efficiency(40.0)]
    assert_allclose(found, [2, 2 / np.e, 0.4], 1e-6)


def test_flags_replace_settings_and_priors_one_by_one(read):
    text = f'mass = 50\nmodel = "shifted"\n[priors]\nv0 = 220\nve = "230+-20"\n{DATA}'
    analysis = read(text, mass=80.0, priors={"v0": 200.0}, bins=None)
    assert analysis.models["shifted"][1] == {"v0": 200, "ve": jaxdm.Gaussian(230, 20)}
    assert analysis._chain.wimp_mass == 80


def test_a_dotted_prior_is_for_one_model(read):
    models = read(f'mass = 9\nmodel = ["simple", "shm"]\n[priors]\nshm.v0 = 238\n{DATA}').models
    assert (models["simple"][1], models["shm"][1]) == ({"v0": jaxdm.Flat(160, 400)}, {"v0": 238})


def test_the_shipped_chain_takes_the_mass_from_two_further_data_sets():
    analysis = jaxdm.read_analysis(jaxdm.example_path("two_targets.toml"))
    counts = [len(each.events.to_numpy()) for each in (*analysis.data, *analysis._chain.mass_data)]
    assert counts == [508, 463, 514]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, end):
    text = f'mass = 9\n[priors]\nv0 = "230±20"\n{DATA}'.replace("\n", end)
    assert read(text, encoding).models["shifted_v0"][1] == {"v0": jaxdm.Gaussian(230, 20)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA + DATA.replace("Si", "Ge"), "both the mass and f1"),
        (f"mass = 9\n{DATA}{DATA}", "only the data set for f1"),
        (f"mass = 9\n{DATA}background = 1\n", "does not subtract the background"),
        (BY_EVENTS + 'use = "f1"\n', "`use` has no effect"),
    ],
)
def test_warnings(read, text, message):
    with pytest.warns(JaxdmWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'modle = "shm"\n{DATA}', "a.toml: unknown key .* 'modle'; did you mean 'model'"),
        (f"{DATA}{DATA}qmin = 3\n", "data set 2: unknown key .* did you mean 'q_min'"),
        (f"{DATA}mass = 9\n", "mass belongs at the top"),
        (f'[priors]\nmodel = "shm"\n{DATA}', "model belongs at the top"),
        (DATA + 'efficiency = { fiel = "a" }\n', "did you mean 'file'"),
        (DATA + "efficiency = { energies = [1, 2] }\n", "needs the keys"),
        (DATA + 'q_min = "3"\n', "q_min in .* must be a number"),
        (DATA + 'use = "both"\n', "unknown use"),
        (DATA + 'unit = "eV"\n', "only to events in a file"),
        (DATA.replace("[8.2, 9.5]", '"absent.csv"'), "absent.csv: no such file"),
        (DATA.replace("[8.2, 9.5]", r'"C:\Users\a.csv"'), "line 2.*write paths with /"),
        (DATA.replace("[[data]]", "[data]"), r"write \[\[data\]\]"),
        ("[[data]]\nevents = [1]\n", "target is missing"),
        ("", r"no \[\[data\]\]"),
        ("mass = = 3", "not valid TOML.*line 1"),
        (f"version = 2\n{DATA}", "newer jaxdm"),
        (f"[priors]\nv0 = [160, 300]\n{DATA}", "the prior for v0"),
        (f"window = 2\n{BY_EVENTS}", "only to the windowed method"),
        (f'mass = 9\n{DATA}use = "f1"\n{DATA}', "every data set a `use`"),
        (DATA, "needs the WIMP mass"),
    ],
)
def test_mistakes_name_their_cause_in_one_line(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert "\n" not in str(caught.value)


def test_quenching_and_named_backgrounds_stay_in_kevee(tmp_path):
    (tmp_path / "events.csv").write_text("energy_keVee\n2\n3\n")
    (tmp_path / "iodine.csv").write_text("energy_keVnr,quenching\n0,0.05\n300,0.1\n")
    (path := tmp_path / "analysis.toml").write_text(
        'method = "events"\n[[data]]\nevents = "events.csv"\ntarget = "NaI"\nq_max = 10\n'
        'quenching_factor = { Na = 0.3, I = "iodine.csv" }\n'
        "backgrounds = { flat = 0.1, neutrons = { recoil = { rate = 2, scale = 10 } } }\n"
    )
    (data,) = analysis_from_file(path, {}).data
    assert data.events.to_numpy().tolist() == [2, 3]
    assert data.detector.quenching["I"].values.tolist() == [0.05, 0.1]
    assert data.detector.background["neutrons"].rate.scale == 10
    path.write_text(path.read_text() + "quenching = 0.3\n")
    with pytest.raises(InputError, match="not both"):
        analysis_from_file(path, {})
