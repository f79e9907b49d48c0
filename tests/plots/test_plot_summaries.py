from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm import plots


def binned_events(ax):
    markers, _, (across, _) = ax.containers[0]
    return markers.get_xydata()[:, 1] @ np.ptp(np.array(across.get_segments())[..., 0], axis=1)


def test_spectrum_shows_rates_and_every_event(spectrum, ax, drawn):
    assert plots.spectrum(spectrum, ax=ax) is ax
    assert_allclose(drawn(ax, "signal").get_ydata(), spectrum.signal)
    assert_allclose(drawn(ax, "background").get_ydata(), 1)
    assert_allclose(drawn(ax, "total").get_ydata(), spectrum.signal + 1)
    assert binned_events(ax) == pytest.approx(500)
    assert "[keV]" in ax.get_xlabel() and "[events / keV]" in ax.get_ylabel()


def test_a_handful_of_events_is_a_rug(spectrum, ax, drawn):
    plots.spectrum(replace(spectrum, events=np.array([8.2, 9.5, 12.3])), ax=ax)
    assert_allclose(drawn(ax, "events").get_xdata(), [8.2, 9.5, 12.3])


def test_a_steep_spectrum_over_decades_has_log_axes(spectrum, ax):
    energy = np.geomspace(0.03, 16, 101)
    events = 0.03 + np.random.default_rng(0).exponential(0.3, 100_000).astype(np.float32)
    rates = {"signal": 3e5 * np.exp(-energy / 0.3), "background": 0 * energy}
    plots.spectrum(replace(spectrum, energy=energy, events=events, **rates), ax=ax)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert binned_events(ax) == pytest.approx(100_000)


@pytest.mark.parametrize("signal", [[1e-4], [0.0], [1e-3, 1e-5, 0.0], [0.0] * 30])
def test_few_energies_and_zero_rates_stay_in_view(spectrum, ax, signal):
    signal = np.array(signal)
    energy = 1.0 + np.arange(len(signal))
    plots.spectrum(
        replace(spectrum, energy=energy, signal=signal, background=0 * signal, events=None), ax=ax
    )
    low, high = ax.get_ylim()
    assert all(low <= rate < high for rate in signal[signal > 0]) and 0 <= low < high
    assert len(signal) > 3 or ax.lines[0].get_marker() == "o"


def test_comparison_is_relative_to_the_highest(comparison, ax):
    assert plots.comparison(comparison, ax=ax) is ax
    assert_allclose(ax.containers[0][0].get_xydata(), [[0, 0], [-2, 1]])


def test_wins_are_sorted(wins, ax):
    plots.comparison(wins, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    assert [bar.get_width() for bar in ax.patches] == [75, 25]
    assert "1 failed" in ax.get_title()


def test_reproduction_shows_the_differences_that_count(reproduction, ax, drawn):
    assert plots.reproduction(reproduction, ax=ax) is ax
    assert_allclose(drawn(ax, "median").get_xydata(), [[0, 0.1], [1, -0.2], [2, 0.3]])
    assert_allclose(drawn(ax, "best").get_ydata(), [0.2, -0.4])
    assert_allclose(drawn(ax, "95.45% bounds").get_ydata(), [0.2] * 3)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["4", "13"]
    assert "13 of them failed" in ax.get_title()
