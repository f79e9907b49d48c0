"""Interactions at full size. These are parts of `validate.py` and `speed.py`."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from measure import JAXDM, Line, side_by_side
from real_detector import XENON, first_run
from scipy.special import erf
from setups import run

import jaxdm
from jaxdm import Anapole, Detector, Flat, LogFlat, Operators, StandardHalo
from jaxdm.physics.interactions.operators import NUMBERS
from jaxdm.physics.nuclei.structure import response_coefficients, rows_of

warnings.filterwarnings("ignore", "there are no nuclear responses for Xe124")


def anapole() -> Iterator[Line]:
    """A 50 GeV anapole in Xe, Ge and F, fitted with v0, the mass and the strength free."""
    detectors = [
        Detector(target, 5, high, exposure=exposure)
        for target, high, exposure in (("Xe", 60, 1e6), ("Ge", 100, 1e6), ("F", 100, 2e5))
    ]
    priors = {"v0": Flat(100, 500), "mass": LogFlat(5, 1000)}
    truth = detectors, StandardHalo(), 50, StandardHalo, priors
    study = jaxdm.Study(*truth, method="events", interaction=Anapole(1.5e-5))
    yield Line("events", sum(float(source.events) for source in study._world(0).sources), "")
    right = run(study, 1000)
    wrong = run(dataclasses.replace(study, fit_interaction=jaxdm.SpinIndependent()), 1000)
    yield Line("median mass", right.parameters["mass"].median, "GeV", 47.5, 52.5)
    for name, spread in right.parameters.items():
        yield Line(f"{name}: median over truth", spread.median / spread.truth)
        yield Line(f"{name}: half its 68% range", spread.sigma, "")
        yield Line(f"{name}: 68% coverage", 100 * spread.coverage1, "%", 62, 75)
    for name in ("v0", "mass"):
        yield Line(f"as spin-independent, {name}: median", wrong.parameters[name].median, "")
        yield Line("  its 68% coverage", 100 * wrong.parameters[name].coverage1, "%")
    yield Line("failed", right.failed + wrong.failed, "")
    kinds = {"anapole": Anapole, "si": None, "magnetic dipole": jaxdm.MagneticDipole}
    wins = study.compare({k: (StandardHalo, {}, v) for k, v in kinds.items()}, 200, progress=False)
    yield from (Line(f"{name} wins", 100 * share, "%") for name, share in wins.wins.items())


def numpy_spectra(energy: np.ndarray, masses: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """Operator 8 on the proton, in closed form for the standard halo with ve = 232 km/s."""
    v0, y, z, total = 238.0, 232 / 238, 544 / 238, 0.0
    edge, target = np.exp(-(z**2)) / np.sqrt(np.pi), jaxdm.Target("Xe")

    def primitive(t, error):  # of (t + y) [(erf z - erf t) / 2 - edge (z - t)]
        gauss = np.exp(-(t**2)) / np.sqrt(np.pi)
        of_erf = (t**2 / 2 - 1 / 4 + y * t) * error + (t / 2 + y) * gauss
        return (
            (erf(z) / 2 - edge * z) * t * (t / 2 + y) - of_erf / 2 + edge * t**2 * (t / 3 + y / 2)
        )

    def slow(x, error):  # the primitive of x [(erf(x + y) - erf z) / 2 + edge (z - x - y)]
        t = x + y
        of_erf = (t**2 / 2 - 1 / 4 - y * t) * error + (t / 2 - y) * np.exp(-(t**2)) / np.sqrt(np.pi)
        return (
            of_erf / 2 - (erf(z) / 2 - edge * z) * t * (t / 2 - y) - edge * t**2 * (t / 3 - y / 2)
        )

    for nucleus, share in zip(target.nuclei, target.mass_fractions, strict=True):
        if not rows_of("responses", nucleus):
            continue
        size, q2 = nucleus.mass_number ** (1 / 3), 2e-6 * nucleus.mass * energy
        u = q2 * 41.467 / (45 / size - 25 / size**2) / (2 * 0.19732698) ** 2
        m, delta = (
            np.exp(-2 * u) * np.polyval(response_coefficients(nucleus, name)[0, 0, -2::-1], u)
            for name in ("M", "Delta")
        )
        reduced = (masses * nucleus.mass / (masses + nucleus.mass))[:, None]
        x = np.minimum(299792.458 * np.sqrt(q2) / (2 * reduced * v0), y + z)
        low = np.minimum(x, z - y)
        minus, plus = erf(x - y), erf(low + y)
        eta = ((plus - minus) / 2 - edge * (low + 2 * y - x)) / (y * v0)
        h = primitive(z, erf(z)) - primitive(x - y, minus) + slow(z - y, erf(z)) - slow(low, plus)
        total += share * (q2 / 0.93827209**2 * delta * eta + m * 2 * v0 / y * h / 299792.458**2)
    scale = 1.69613e14 * 0.3 / (2 * np.pi * masses) * couplings**2 / 4 / (erf(z) - 2 * edge * z)
    return scale[:, None] * total


def operator_spectra() -> Iterator[Line]:
    """1,000 spectra of 1,000 energies in natural xenon, each with its own mass and coupling."""
    energy, masses = np.linspace(0.1, 100, 1000), np.geomspace(5, 1000, 1000)
    couplings, halo = np.linspace(1e-5, 1e-4, 1000), StandardHalo(ve=232)

    def one(mass, coupling):
        return jaxdm.recoil_rate(energy, "Xe", halo, mass, interaction=Operators({8: coupling}))

    calls = {
        "jaxdm": functools.partial(jax.jit(jax.vmap(one)), masses, couplings),
        "NumPy": functools.partial(numpy_spectra, energy, masses, couplings),
    }
    ours, theirs = (call() for call in calls.values())
    off = np.abs(ours - theirs) / theirs.max(axis=1, keepdims=True)
    yield Line("largest difference; NumPy leaves out Xe124 and Xe126", off.max(), "", most=0.004)
    times = side_by_side(calls, 3)
    yield Line("jaxdm", 1e3 * times["jaxdm"], "ms")
    yield Line("NumPy / jaxdm", times["NumPy"] / times["jaxdm"], least=10)


EVERY = dict.fromkeys(NUMBERS, 1e-6) | {1: 1e-9}
KINDS = {
    "inelastic with a mediator": jaxdm.SpinIndependent(0.7, mediator_mass=0.1, splitting=5),
    "spin-dependent": jaxdm.SpinDependent("neutron"),
    "anapole": Anapole,
    "magnetic dipole": jaxdm.MagneticDipole,
    "all 28 couplings": Operators(EVERY, EVERY),
}


def interaction_fits() -> Iterator[Line]:
    """The whole xenon fit under other interactions, once compiled."""
    analysis = jaxdm.read_analysis(XENON)
    calls = {
        k: functools.partial(analysis.fit, interaction=v) for k, v in ({"si": None} | KINDS).items()
    }
    side_by_side(calls, 1)
    times = side_by_side(calls, 5)
    yield Line("spin-independent", times["si"], "s")
    yield from (Line(f"{name} over that", times[name] / times["si"], most=3) for name in KINDS)


def interaction_first_runs() -> Iterator[Line]:
    """The same as whole processes with an empty cache."""
    every = [f"--interaction-parameter=c{n}{i}={c}" for i, c in EVERY.items() for n in "pn"]
    flags = {name: [name] for name in ("si", "sd_neutron", "magnetic_dipole")}
    flags["all 28 couplings"] = ["operators", *every]
    command = *JAXDM, "fit", str(XENON), "--interaction"
    times = side_by_side(
        {k: functools.partial(first_run, *command, *v) for k, v in flags.items()}, 1
    )
    yield Line("spin-independent", (first := times.pop("si")), "s")
    yield from (Line(f"{name} over that", each / first, most=1.5) for name, each in times.items())
