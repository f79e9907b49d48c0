"""The halos."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxdm
from combinations.axes.drawing import log_uniform, pick, uniform
from combinations.reference.earth import UNDATED_DAY, lab_velocity
from combinations.reference.experiment import Values
from combinations.reference.populations import (
    EarthFrame,
    Isotropic,
    RoundStream,
    Triaxial,
    shifted_maxwellian,
)
from combinations.reference.speeds import Part

CIRCULAR_SPEED = 238.0


class HaloChoice(NamedTuple):
    """A halo as jaxdm's `model` and as the reference's `parts`, at the true `values`.

    The first part is the one whose top speed is the endpoint. `priors` has the parameters that a
    fit may free.
    """

    model: Callable[..., jaxdm.Halo]
    parts: Callable[[Values], list[Part]]
    values: Values
    priors: Mapping[str, jaxdm.Flat]


def _maxwellian(u: np.ndarray, v0: float) -> np.ndarray:
    return np.exp(-((u / v0) ** 2))


def _standard_population(v0: float = CIRCULAR_SPEED, v_esc: float = 544.0) -> Isotropic:
    return Isotropic(v_esc, v0, _maxwellian, (v0,))


def standard(rng: Generator) -> HaloChoice:
    """The standard halo, whose v0 is also the disc's speed."""

    def parts(values):
        return [Part(1.0, _standard_population(values["v0"], values["v_esc"]))]

    values = {"v0": uniform(rng, 200, 260), "v_esc": uniform(rng, 500, 600)}
    priors = {"v0": jaxdm.Flat(160, 320), "v_esc": jaxdm.Flat(450, 650)}
    return HaloChoice(jaxdm.StandardHalo, parts, values, priors)


def shifted(rng: Generator) -> HaloChoice:
    """The shifted Maxwellian, which ends abruptly at 700 km/s in the Earth's frame."""

    def parts(values):
        return [Part(1.0, EarthFrame(shifted_maxwellian, (values["v0"], values["ve"]), 700.0))]

    values = {"v0": uniform(rng, 190, 260), "ve": uniform(rng, 200, 270)}
    return HaloChoice(jaxdm.ShiftedMaxwellian, parts, values, {"v0": jaxdm.Flat(150, 320)})


def _mao(u: np.ndarray, v0: float, power: float, v_esc: float) -> np.ndarray:
    return np.exp(-u / v0) * (1 - (u / v_esc) ** 2) ** power


def mao(rng: Generator) -> HaloChoice:
    """Mao et al.'s exp(-u / v0) (v_esc^2 - u^2)^p."""

    def parts(values):
        parameters = (values["v0"], values["p"], values["v_esc"])
        return [Part(1.0, Isotropic(values["v_esc"], CIRCULAR_SPEED, _mao, parameters))]

    values = {
        "v0": uniform(rng, 100, 400),
        "p": uniform(rng, 1, 3),
        "v_esc": uniform(rng, 500, 600),
    }
    priors = {"v0": jaxdm.Flat(60, 600), "p": jaxdm.Flat(0.5, 4)}
    return HaloChoice(jaxdm.MaoHalo, parts, values, priors)


def _with_stream(share, speed, dispersion):
    halos = [jaxdm.StandardHalo(), jaxdm.Stream(speed, dispersion)]
    return jaxdm.Mixture(halos, [1 - share, share])


def with_stream(rng: Generator) -> HaloChoice:
    """The standard halo, and a stream that is fixed in the Earth's frame."""

    def parts(values):
        stream = RoundStream((values["speed"], 0.0, 0.0), values["dispersion"], None)
        return [Part(1 - values["share"], _standard_population()), Part(values["share"], stream)]

    values = {
        "share": uniform(rng, 0.05, 0.3),
        "speed": uniform(rng, 200, 600),
        "dispersion": log_uniform(rng, 5, 40),
    }
    priors = {"share": jaxdm.Flat(0, 0.6), "speed": jaxdm.Flat(150, 650)}
    return HaloChoice(_with_stream, parts, values, priors)


def _with_galactic_stream(share, mean_u, mean_v, mean_w, dispersion):
    halos = [jaxdm.StandardHalo(), jaxdm.GalacticStream(mean_u, mean_v, mean_w, dispersion)]
    return jaxdm.Mixture(halos, [1 - share, share])


def with_galactic_stream(rng: Generator) -> HaloChoice:
    """The standard halo, and a stream from any direction that passes at 200 to 600 km/s."""
    axes = ("mean_u", "mean_v", "mean_w")

    def parts(values):
        mean = tuple(values[axis] for axis in axes)
        stream = RoundStream(mean, values["dispersion"], CIRCULAR_SPEED)
        return [Part(1 - values["share"], _standard_population()), Part(values["share"], stream)]

    direction = rng.normal(size=3)
    passing = uniform(rng, 200, 600) * direction / np.linalg.norm(direction)
    mean = np.round(passing + lab_velocity(np.array(UNDATED_DAY), CIRCULAR_SPEED))
    values = dict(zip(axes, mean.tolist(), strict=True))
    values |= {"share": uniform(rng, 0.05, 0.3), "dispersion": log_uniform(rng, 5, 40)}
    return HaloChoice(_with_galactic_stream, parts, values, {"share": jaxdm.Flat(0, 0.6)})


def shm_plus_plus(rng: Generator) -> HaloChoice:
    """SHM++ of Evans, O'Hare and McCabe (arXiv:1810.11468), with any share in the sausage."""
    v0, v_esc, beta = 233.0, 528.0, 0.9
    radial = v0 * np.sqrt(3 / (2 * (3 - 2 * beta)))
    tangential = radial * np.sqrt(1 - beta)
    sausage = Triaxial(v_esc, v0, (radial, tangential, tangential))

    def parts(values):
        share = values["fraction"]
        return [Part(1 - share, _standard_population(v0, v_esc)), Part(share, sausage)]

    values = {"fraction": uniform(rng, 0.1, 0.3)}
    return HaloChoice(jaxdm.SHMPlusPlus, parts, values, {"fraction": jaxdm.Flat(0, 0.6)})


def triaxial(rng: Generator) -> HaloChoice:
    """A Gaussian with three dispersions, which turns slowly with the disc or against it."""
    axes = ("sigma_u", "sigma_v", "sigma_w")

    def parts(values):
        dispersions = tuple(values[axis] for axis in axes)
        mean = (0.0, values["mean_v"], 0.0)
        return [Part(1.0, Triaxial(544.0, CIRCULAR_SPEED, dispersions, mean))]

    values = {axis: uniform(rng, 110, 220) for axis in axes} | {"mean_v": uniform(rng, -40, 60)}
    return HaloChoice(jaxdm.TriaxialHalo, parts, values, {"sigma_v": jaxdm.Flat(90, 260)})


class Bumpy(jaxdm.Halo):
    """A user's halo in the Earth's frame: a Maxwellian with a bump, cut at `v_max`."""

    v0: float
    centre: float
    width: float
    v_max: float

    def shape(self, v):
        bump = jnp.exp(-(((v - self.centre) / self.width) ** 2) / 2)
        return v**2 * jnp.exp(-((v / self.v0) ** 2)) * (1 + bump)


def _bumpy(speed: np.ndarray, v0: float, centre: float, width: float) -> np.ndarray:
    return speed**2 * _maxwellian(speed, v0) * (1 + np.exp(-0.5 * ((speed - centre) / width) ** 2))


def users_halo(rng: Generator) -> HaloChoice:
    """A subclass of `Halo`."""

    def parts(values):
        parameters = (values["v0"], values["centre"], values["width"])
        narrowest = min(values["width"], 30.0)
        return [Part(1.0, EarthFrame(_bumpy, parameters, values["v_max"], narrowest))]

    values = {
        "v0": uniform(rng, 260, 340),
        "centre": uniform(rng, 250, 550),
        "width": log_uniform(rng, 10, 60),
        "v_max": uniform(rng, 650, 800),
    }
    priors = {"v0": jaxdm.Flat(200, 420), "v_max": jaxdm.Flat(600, 850)}
    return HaloChoice(Bumpy, parts, values, priors)


class Kappa(jaxdm.IsotropicHalo):
    """A user's halo in the Galaxy's frame, with a power-law tail."""

    core: float
    power: float

    def galactic_shape(self, u):
        return (1 + (u / self.core) ** 2 / self.power) ** -self.power


def _kappa(u: np.ndarray, core: float, power: float) -> np.ndarray:
    return np.exp(-power * np.log1p((u / core) ** 2 / power))


def users_isotropic_halo(rng: Generator) -> HaloChoice:
    """A subclass of `IsotropicHalo`."""

    def parts(values):
        parameters = (values["core"], values["power"])
        return [Part(1.0, Isotropic(values["v_esc"], CIRCULAR_SPEED, _kappa, parameters))]

    values = {
        "core": uniform(rng, 170, 240),
        "power": uniform(rng, 4, 10),
        "v_esc": uniform(rng, 500, 600),
    }
    priors = {"core": jaxdm.Flat(120, 320), "v_esc": jaxdm.Flat(450, 650)}
    return HaloChoice(Kappa, parts, values, priors)


class HaloRow(NamedTuple):
    """Only a halo that `has_direction` may go with live periods."""

    draw: Callable[[Generator], HaloChoice]
    has_direction: bool


HALOS = {
    "standard": HaloRow(standard, True),
    "shifted": HaloRow(shifted, False),
    "Mao": HaloRow(mao, True),
    "with stream": HaloRow(with_stream, False),
    "with Galactic stream": HaloRow(with_galactic_stream, True),
    "SHM++": HaloRow(shm_plus_plus, True),
    "triaxial": HaloRow(triaxial, True),
    "user's halo": HaloRow(users_halo, False),
    "user's isotropic halo": HaloRow(users_isotropic_halo, True),
}


def pick_halo(rng: Generator, needs_direction: bool) -> str:
    """The name of a halo that the live periods allow."""
    return pick(
        rng, [name for name, row in HALOS.items() if row.has_direction or not needs_direction]
    )
