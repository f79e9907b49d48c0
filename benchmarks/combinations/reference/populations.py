"""Populations of WIMPs, each given by its distribution of speeds in the laboratory."""

import abc
import dataclasses
from collections.abc import Callable

import numpy as np

from combinations.reference.earth import lab_velocity
from combinations.reference.quadrature import gauss_rule

STREAM_REACH = 10.0  # dispersions, beyond which a stream has e^-50 of its peak


class Population(abc.ABC):
    """One part of a halo, normalized by itself."""

    @property
    def feature_width(self) -> float:
        """The width in km/s of the narrowest feature of f1, apart from its end."""
        return 30.0

    def feature_speeds(self, days: np.ndarray) -> np.ndarray:
        """The speeds at which an integral over energy needs further panels on these days."""
        return np.empty(0)

    @abc.abstractmethod
    def top_speed(self, days: np.ndarray) -> np.ndarray:
        """The speed at which f1 ends, on each day."""

    @abc.abstractmethod
    def shape(self, speed: np.ndarray, day: float, refinement: int) -> np.ndarray:
        """f1 on one day, up to a factor, at speeds below the top one."""


@dataclasses.dataclass(frozen=True)
class EarthFrame(Population):
    """f1 = `formula`(v, *`parameters`) up to `v_max`, on every day alike."""

    formula: Callable[..., np.ndarray]
    parameters: tuple[float, ...]
    v_max: float
    narrowest: float = 30.0

    @property
    def feature_width(self):
        return self.narrowest

    def feature_speeds(self, days):
        return np.arange(0.0, self.v_max, 1.5 * self.narrowest)

    def top_speed(self, days):
        return np.full(len(days), self.v_max)

    def shape(self, speed, day, refinement):
        return self.formula(speed, *self.parameters)


def shifted_maxwellian(speed: np.ndarray, v0: float, ve: float) -> np.ndarray:
    """v [exp(-(v - ve)^2 / v0^2) - exp(-(v + ve)^2 / v0^2)]."""
    return -speed * np.exp(-(((speed - ve) / v0) ** 2)) * np.expm1(-4 * speed * ve / v0**2)


@dataclasses.dataclass(frozen=True)
class RoundStream(Population):
    """An uncut Gaussian of velocities about a `mean`.

    The mean is in the Galaxy's frame, or in the laboratory's if `circular_speed` is None.
    """

    mean: tuple[float, float, float]
    dispersion: float
    circular_speed: float | None

    @property
    def feature_width(self):
        return self.dispersion

    def passing_speed(self, days: np.ndarray) -> np.ndarray:
        """The speed of the stream's mean in the laboratory, on each day."""
        if self.circular_speed is None:
            return np.full(len(days), np.linalg.norm(self.mean))
        return np.linalg.norm(self.mean - lab_velocity(days, self.circular_speed), axis=-1)

    def feature_speeds(self, days):
        passing, width = self.passing_speed(days), self.dispersion
        return np.arange(max(passing.min() - 5 * width, 0), passing.max() + 8 * width, width)

    def top_speed(self, days):
        return self.passing_speed(days) + STREAM_REACH * self.dispersion

    def shape(self, speed, day, refinement):
        passing = self.passing_speed(np.array([day]))[0]
        return shifted_maxwellian(speed, np.sqrt(2) * self.dispersion, passing)


@dataclasses.dataclass(frozen=True)
class Bound(Population):
    """A population that is cut at `v_esc` in the Galaxy's frame."""

    v_esc: float
    circular_speed: float

    def lab_speed(self, days: np.ndarray) -> np.ndarray:
        """The laboratory's speed through the Galaxy, on each day."""
        return np.linalg.norm(lab_velocity(days, self.circular_speed), axis=-1)

    def feature_speeds(self, days):
        """Above v_esc - v_lab the cut starts to take directions away, so f1 has a kink there."""
        lab_speed = self.lab_speed(days)
        return self.v_esc - np.array([lab_speed.min(), lab_speed.max()])

    def top_speed(self, days):
        return self.v_esc + self.lab_speed(days)


@dataclasses.dataclass(frozen=True)
class Isotropic(Bound):
    """The Galactic density g(u) = `formula`(u, *`parameters`)."""

    formula: Callable[..., np.ndarray]
    parameters: tuple[float, ...]

    def shape(self, speed, day, refinement):
        """v times the integral of u g(u) from |v - v_lab| to min(v + v_lab, v_esc).

        It is taken in t, with u = highest - span t^2, which smooths a power law at `v_esc`.
        """
        lab_speed = self.lab_speed(np.array([day]))[0]
        highest = np.minimum(speed + lab_speed, self.v_esc)
        span = highest - np.abs(speed - lab_speed)
        t, weights = gauss_rule(np.array([0.0, 1.0]), 16 * refinement)
        u = highest[:, None] - span[:, None] * t**2
        return speed * span * ((u * self.formula(u, *self.parameters)) @ (2 * t * weights))


@dataclasses.dataclass(frozen=True)
class Triaxial(Bound):
    """A Gaussian of Galactic velocities, with `dispersions` and a `mean` along U, V and W."""

    dispersions: tuple[float, float, float]
    mean: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def shape(self, speed, day, refinement):
        """v^2 times the integral of g(v n + v_lab) over the directions n.

        With the polar axis along v_lab, the cut is an upper limit on cos(theta).
        """
        lab = lab_velocity(np.array(day), self.circular_speed)
        lab_speed = np.linalg.norm(lab)
        pole = lab / lab_speed
        across = np.linalg.svd(pole[None])[2][1:]
        azimuth = np.linspace(0, 2 * np.pi, 40 * refinement, endpoint=False)
        ring = np.stack([np.cos(azimuth), np.sin(azimuth)], axis=-1) @ across

        cut = (self.v_esc**2 - speed**2 - lab_speed**2) / (2 * speed * lab_speed)
        span = 1 + np.minimum(cut, 1.0)
        shares, weights = gauss_rule(np.array([0.0, 1.0]), 24 * refinement)
        cosine = span[:, None] * shares - 1
        along = speed[:, None] * cosine + lab_speed
        sideways = speed[:, None] * np.sqrt(1 - cosine**2)

        # In units of the dispersions, a velocity is centre + sideways x ring.
        centre = (along[..., None] * pole - self.mean) / self.dispersions
        ring = ring / self.dispersions
        exponent = sideways[..., None] * (
            2 * centre @ ring.T + sideways[..., None] * (ring**2).sum(-1)
        )
        exponent += (centre**2).sum(axis=-1, keepdims=True)
        return speed**2 * span * (np.exp(-exponent / 2).mean(axis=-1) @ weights)
