"""A statistic, a result and a method's options from outside the package, by its public names."""

import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxdm
from jaxdm import InputError

DETECTOR = jaxdm.Detector("Ge76", 5, 50, exposure=1e4, background=jaxdm.Counts(2.0))
DATA = jaxdm.DataSet([6.0, 9.0, 30.0], DETECTOR)


@dataclasses.dataclass(frozen=True)
class FlatPrior(jaxdm.Statistic):
    """Bayes's limit on a count, for a background that is `scale` times the detector's."""

    scale: float = 1.0
    name, title, uses_background = "flat-prior", "a flat prior", True

    def limits(self, analysis):
        background, posterior = self.scale * analysis.background, stats.gamma(analysis.events + 1)
        upper = posterior.isf((1 - analysis.cl) * posterior.sf(background))
        return jaxdm.EventLimits(upper - background)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scan(jaxdm.Result):
    masses: np.ndarray
    limit: jaxdm.Limit

    def table(self):
        rows = [*zip(self.masses, self.limit.upper_events.round(2), strict=True)]
        return jaxdm.Table("A scan", ["mass [GeV]", "=events"], rows)


@jaxdm.plots.figures.register
def _(result: Scan):
    figure = Figure()
    jaxdm.plots.limit(result.limit, ax=figure.add_subplot())
    return {"scan": figure}


@pytest.fixture(scope="module")
def scan():
    masses = np.array([2.0, 50.0])
    with pytest.warns(jaxdm.JaxdmWarning, match="no limit at 2 GeV"):
        return Scan(masses=masses, limit=jaxdm.limit(DATA, masses, statistic=FlatPrior(0.5)))


def test_a_statistic_of_ones_own(scan):
    found = scan.limit
    tails = stats.poisson.cdf(3, [1 + found.upper_events[1], 1])
    assert tails[0] / tails[1] == pytest.approx(0.1, rel=1e-4)
    events = jaxdm.expected_events(DETECTOR, jaxdm.StandardHalo(), 50, found.upper[1])
    assert events == pytest.approx(2 + found.upper_events[1], rel=1e-3)
    assert "from a flat prior" in str(found) and found.setup["statistic"]["scale"] == 0.5


def test_a_likelihood_ratio_is_never_told_of_no_events():
    class Counting(jaxdm.CLs):
        def limits(self, analysis):
            return jaxdm.EventLimits(analysis.events + 3.0)

    with pytest.raises(InputError, match=r"subclass jaxdm\.Statistic"):
        jaxdm.limit(DATA, [20, 50], statistic=Counting(toys=0))


def test_a_statistic_that_breaks_the_rules_is_named():
    class Careless(FlatPrior):
        def limits(self, analysis):
            return jaxdm.EventLimits(np.nan)

    with pytest.raises(InputError, match="neither negative nor NaN"):
        jaxdm.limit(DATA, [20, 50], statistic=Careless())
    with pytest.raises(InputError, match="toys applies only"):
        jaxdm.limit(DATA, [20, 50], statistic=FlatPrior(), toys=100)


def test_a_result_of_ones_own_prints_saves_and_exports(scan, tmp_path):
    assert str(scan).splitlines()[-1].split() == ["50", "5.71"]
    jaxdm.save(scan, tmp_path / "scan.npz")
    loaded = jaxdm.load(tmp_path / "scan.npz")
    assert type(loaded) is Scan and str(loaded.limit) == str(scan.limit)
    table, fields = jaxdm.export(loaded, tmp_path / "out", "scan")
    assert table.read_text().splitlines() == ["mass [GeV],'=events", "2.0,inf", "50.0,5.71"]
    assert json.loads(fields.read_text())["limit"]["upper"][0] is None
    assert list(jaxdm.plots.figures(loaded)) == ["scan"]
    with pytest.raises(InputError, match="no plain name"):
        jaxdm.export(scan, tmp_path, "../scan")


def test_loading_needs_the_results_class_but_not_the_statistics(scan, tmp_path):
    jaxdm.save(scan, tmp_path / "scan.npz")
    jaxdm.save(scan.limit, tmp_path / "limit.npz")
    script = "import jaxdm; print(jaxdm.load('limit.npz')); jaxdm.load('scan.npz')"
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "from a flat prior" in run.stdout
    assert "test_extending.Scan, which is not one of jaxdm's: import that class first" in run.stderr


def test_a_method_owns_the_options_that_a_study_also_takes():
    study = jaxdm.Study(jaxdm.Detector("Ge76"), jaxdm.shifted_v0(220), 100, expected=500)
    by_name = dataclasses.replace(study, method="events", bins=20, cells=64)
    by_object = dataclasses.replace(study, method=jaxdm.EventMethod(bins=20, cells=32), cells=64)
    assert by_name._method == by_object._method == jaxdm.EventMethod(bins=20, cells=64)
    with pytest.raises(InputError, match="speeds does not apply to the method 'windows'"):
        dataclasses.replace(study, method=jaxdm.WindowedMethod(), speeds=[300])
