import math
import pathlib

import pytest

import jaxdm
from jaxdm.errors import InputError
from jaxdm.inference.parameters.models import model_parameters
from jaxdm.io.analyses.catalog import find_halo, find_models

HERE = pathlib.Path()
PAPER = ["simple", "shifted_v0", "shifted", "shifted_dv", "modified"]


def priors_of(names, priors=None, as_paper=False, v_max=None):
    found = find_models(names, priors or {}, HERE, as_paper, v_max)
    return [chosen for _, chosen in found.values()]


@pytest.mark.parametrize("name", [*PAPER, "shm", "mao", "stream", "chebyshev3"])
def test_every_model_has_the_priors_that_it_needs(name):
    model, priors = find_models([name], {}, HERE, False, None)[name]
    own = model_parameters(model)
    assert {k for k, p in own.items() if p.default is p.empty} <= priors.keys() <= own.keys()
    assert isinstance(model(**{k: (p.low + p.high) / 2 for k, p in priors.items()}), jaxdm.Halo)


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_halos_have_its_values(name):
    halo = find_halo(name, {}, HERE)
    assert (halo.v0, halo.v_max) == (220, 700)
    assert find_halo(name, {"v0": 200.0}, HERE).v0 == 200


def test_a_prior_goes_to_the_models_that_have_its_parameter():
    given = {"k": 2.0, "mass": 9.0, "v0": 200.0, "simple.v0": 300.0}
    simple, modified = priors_of(["simple", "modified"], given)
    assert (simple, modified) == ({"v0": 300, "mass": 9}, {"v0": 200, "k": 2, "mass": 9})


def test_the_paper_fits_uncut_models_unless_told_otherwise():
    assert priors_of(["simple"], as_paper=True)[0]["v_max"] == math.inf
    assert priors_of(["simple"], as_paper=True, v_max=600.0)[0]["v_max"] == 600


def test_a_table_and_a_users_function_are_halos(tmp_path):
    (tmp_path / "f.csv").write_text("v,f\n0,0\n200,0.005\n400,0\n")
    assert float(find_halo("f.csv", {}, tmp_path).f1(100.0)) == pytest.approx(0.0025, rel=1e-3)
    (tmp_path / "a.py").write_text("import jaxdm\ndef hot(t): return jaxdm.shifted_v0(2 * t)\n")
    assert find_halo("a.py:hot", {"t": 150.0}, tmp_path).v0 == 300
    for text, message in {"a.py:hot": "t=", "a.py:hat": "mean 'hot'", "a.py": "a.py:Name"}.items():
        with pytest.raises(InputError, match=message):
            find_halo(text, {}, tmp_path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors_of(["shmm"]), "did you mean 'shm'"),
        (lambda: priors_of(["shm", "shm"]), "named twice"),
        (lambda: priors_of(["chebyshev99"]), "too many terms"),
        (lambda: priors_of(["shm"], {"mao.v0": 1.0}), "model in a prior's name 'mao'"),
        (lambda: find_halo("shm", {"vesc": 500.0}, HERE), "did you mean 'v_esc'"),
        (lambda: find_halo("absent.py:Halo", {}, HERE), "does not exist"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call()
