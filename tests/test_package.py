"""The public names, and which way imports point."""

import ast
import dataclasses
import pathlib
import re
import subprocess
import sys

import pytest

import jaxdm

PUBLIC = """
Amplitudes Analysis Anapole Band BestFit BinnedDetector Binning CLs ChebyshevHalo Comparison Counts
Curve CustomPrior DataSet Detector ElectricDipole EnsembleModel EtaBand EventLimits EventMethod
Events Exponential F1Errors Fit Flat Forecast GalacticStream Gaussian Halo HaloEnsemble
HaloIndependentFit HaloIndependentMethod HaloIndependentStudy HaloTest Histogram InputError
Interaction Interval IsotropicHalo JaxdmWarning Likelihood Limit LimitAnalysis LogFlat
MagneticDipole MaoHalo MassEstimate MassResult Millicharge Mixture ModelWins ModifiedMaxwellian
Modulation Moments Nucleus Operators ParticleHalo Points Posterior ProfileLikelihood RankTest
RecoilSpectrum Reproduction ResponseMatrix Result S1Stream SHMPlusPlus Samples Search
ShiftedMaxwellian SimpleMaxwellian Spectrum SpinDependent SpinIndependent Spread StandardHalo
Statistic Status Stream Study StudyResult Surface Table TabulatedHalo Target TriaxialHalo
UncertainBackground VelocityHalo WindowedMethod Zeptobarn compare earth_speed example_path
expected_events expected_limit expected_spectrum export f1_from_spectrum fit forecast
halo_independent lab_velocity limit load modulation moments plots read_amplitudes read_analysis
read_counts read_curve read_ensemble read_events read_halo read_histogram read_particles
read_response recoil_rate reconstruct reconstruct_mass reproduce sample save shifted_dv shifted_v0
simulate tng50
"""
PLOTS = """
comparison contours corner coverage ensemble eta figures fit halos histogram limit mass_profile
modulation points ranks reproduction scatter spectrum study
"""
LAYERS = [
    "backend",
    "quantities",
    "results",
    "physics",
    "events",
    "estimators",
    "inference",
    "ensembles",
    "jobs",
    "studies",
    "limits",
    "io",
    "plots",
    "cli",
]
PACKAGE = pathlib.Path(jaxdm.__file__).parent


def test_the_public_names_stay():
    assert sorted(jaxdm.__all__) == PUBLIC.split()
    assert sorted(jaxdm.plots.__all__) == PLOTS.split()


def test_the_manual_lists_every_public_name():
    page = (pathlib.Path(__file__).parents[1] / "docs" / "reference" / "api.md").read_text()
    listed = set(re.findall(r"`(?:plots\.)?(\w+)", page))
    assert {*PUBLIC.split(), *PLOTS.split()} - {"plots"} <= listed


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("depth", range(len(LAYERS) + 1), ids=["shared", *LAYERS])
def test_imports_point_one_way(depth):
    folder = PACKAGE / LAYERS[depth - 1] if depth else PACKAGE
    later = tuple(f"jaxdm.{layer}." for layer in LAYERS[depth:])
    files = [
        path
        for path in (folder.rglob if depth else folder.glob)("*.py")
        if path.name != "__main__.py"
    ]
    names = [name for path in files for name in imported(path)]
    assert names
    assert [name for name in names if name.startswith((*later, "jax._src"))] == []


def test_importing_changes_no_setting_and_touches_no_device():
    script = """
import sys, jax
jax.config.update("jax_platforms", "none_such")  # any use of a device would now raise
before = dict(jax.config.values)
import jaxdm
[getattr(jaxdm, name) for name in jaxdm.__all__ if name != "plots"]
assert all(jax.config.values[name] == value for name, value in before.items())
assert "matplotlib" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_a_users_own_fields_and_copies_keep_working():
    class Series(jaxdm.Halo):
        h: float
        harmonics: int
        date: float

        def shape(self, v):
            return v

    assert Series(1.0, 2, 3.0).harmonics == 2
    assert dataclasses.replace(jaxdm.Detector("Xe"), exposure=2).exposure == 2
