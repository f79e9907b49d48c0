"""The laboratory's motion, after Baxter et al. (arXiv:2105.00599), and means over live time."""

import itertools

import numpy as np

from combinations.reference.quadrature import Rule, edges_within, gauss_rule

YEAR = 365.25
EQUINOX = 6654.5  # 22 March 2018
UNDATED_DAY = EQUINOX - 19.24  # by convention, the day of a halo that has no date
SUN_PECULIAR = np.array([11.1, 12.2, 7.3])
ORBIT = 29.8 * np.array([[0.9941, 0.1088, 0.0042], [-0.0504, 0.4946, -0.8677]])

Periods = tuple[tuple[float, float], ...]


def lab_velocity(days: np.ndarray, circular_speed: float) -> np.ndarray:
    """(0, v_c, 0) + v_pec + 29.8 (e1 cos wt + e2 sin wt) in Galactic (U, V, W), for each day."""
    phase = 2 * np.pi * (days - EQUINOX) / YEAR
    orbit = np.stack([np.cos(phase), np.sin(phase)], axis=-1) @ ORBIT
    return np.array([0.0, circular_speed, 0.0]) + SUN_PECULIAR + orbit


def live_time_rule(live: Periods | None, refinement: int) -> Rule:
    """Days and weights for the mean of a yearly function over the live periods.

    The periods are folded onto one year, which is cut wherever one starts or ends. Panels shrink
    towards those cuts, since near an endpoint the last hours of a run can hold all its signal.
    """
    if live is None:
        return Rule(np.array([UNDATED_DAY]), np.ones(1))
    starts, ends = np.transpose(live)
    cuts = edges_within(0.0, YEAR, starts % YEAR, ends % YEAR)
    margins = np.geomspace(0.05, 20, 12)
    days, weights = [], []
    for first, last in itertools.pairwise(cuts):
        middle = (first + last) / 2
        years_live = np.sum(np.floor((ends - middle) / YEAR) - np.floor((starts - middle) / YEAR))
        if years_live == 0:
            continue
        edges = edges_within(
            first, last, np.arange(first, last, 6.0), first + margins, last - margins
        )
        rule = gauss_rule(edges, 3 * refinement)
        days.append(rule.nodes)
        weights.append(years_live * rule.weights)
    return Rule(np.concatenate(days), np.concatenate(weights) / np.sum(ends - starts))
