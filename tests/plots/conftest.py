"""Results made of NumPy data, so that no test waits for a fit."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdm

matplotlib.use("agg")

V = np.linspace(0, 1000, 201)
F1 = 4 / np.sqrt(np.pi) * V**2 / 220**3 * np.exp(-((V / 220) ** 2))
BAND = jaxdm.Band(V, *np.outer([1.02, 0.98, 0.9, 1.1, 0.8, 1.2], F1))


@pytest.fixture
def ax():
    return Figure(figsize=(6, 4.2), layout="constrained").add_subplot()


@pytest.fixture
def points():
    v = np.array([100.0, 200, 300, 400])
    return jaxdm.Points(
        v=v,
        v_low=v - 60,
        v_high=v + 40,
        f1=np.array([2e-3, 4e-3, 0, 1e-3]),
        covariance=np.diag([4e-4, 5e-4, 0, 2e-4]) ** 2,
        shifted_energy=v**2 / 2000,
        valid=np.array([True, True, False, True]),
        speed_range=np.array([40.0, 440]),
        speed_error=np.array(0.1),
        events=np.array(500),
        status=np.array(0),
    )


@pytest.fixture
def study(points):
    """1000 experiments, of which the first 10 failed with absurd values."""
    x, y = np.random.default_rng(0).normal(size=(2, 1000))
    failed = np.arange(1000) < 10
    fits = {"v0": np.where(failed, 1e6, 220 + 10 * x), "cross_section": 1e-45 * np.exp(y)}
    spreads = {
        name: jaxdm.Spread(v[10], *np.quantile(v[10:], [0.5, 0.16, 0.84, 0.023, 0.977]), truth)
        for (name, v), truth in zip(fits.items(), (220.0, None), strict=True)
    }
    return jaxdm.StudyResult(
        model="model",
        parameters=spreads,
        peak=spreads["v0"],
        status=np.where(failed, jaxdm.Status.NOT_CONVERGED, np.arange(1000) % 2),
        fits=fits,
        rank=np.where(failed, 1, 1 - np.exp(-(x**2 + y**2) / 2)),
        band=BAND,
        true_f1=F1,
        points=points,
        range_weight=0.8,
    )


@pytest.fixture
def surface():
    """A Gaussian with v0 = 220 +- 10 and ln(cross_section / 1e-45) = 0 +- 1."""
    x, y = np.linspace(-5, 5, 41), np.linspace(-5, 5, 31)
    return jaxdm.Surface(
        axes={"v0": 220 + 10 * x, "cross_section": 1e-45 * np.exp(y)},
        log_posterior=7 - (x[:, None] ** 2 + y**2) / 2,
        profiled=False,
    )


@pytest.fixture
def samples():
    """Draws from the same Gaussian."""
    x, y = np.random.default_rng(1).normal(size=(2, 4, 5000))
    return jaxdm.Samples(
        model="model",
        draws={"v0": 220 + 10 * x, "cross_section": 1e-45 * np.exp(y)},
        parameters={
            "v0": jaxdm.Interval(220, 210, 230),
            "cross_section": jaxdm.Interval(1e-45, 4e-46, 3e-45),
        },
        r_hat={},
        ess={},
        diverging=np.zeros(x.shape, bool),
        band=BAND,
    )


@pytest.fixture
def spectrum():
    energy = np.linspace(0, 100, 101)
    return jaxdm.Spectrum(
        target="Ge76",
        energy=energy,
        signal=20 * np.exp(-energy / 20),
        background=np.ones(101),
        unit="events / keV",
        events=np.random.default_rng(2).exponential(20, 500) % 100,
    )


@pytest.fixture
def fit(points, surface, samples):
    return jaxdm.Fit(
        model="model",
        parameters=samples.parameters | {"mass": jaxdm.Interval(100, 80, 120)},
        intervals="marginal",
        names=list(samples.draws),
        covariance=np.eye(2),
        status=jaxdm.Status.CONVERGED,
        chi2=1.0,
        dof=1,
        p_value=0.3,
        log_evidence=0.0,
        log_evidence_error=0.01,
        band=BAND,
        draws={name: values[0] for name, values in samples.draws.items()},
        surface=surface,
        points=points,
        range_weight=0.5,
    )


@pytest.fixture
def comparison():
    return jaxdm.Comparison(
        log_evidence={"a": -3.0, "b": -5.0}, error={"a": 0.1, "b": 0.2}, best={"a": {}, "b": {}}
    )


@pytest.fixture
def wins():
    evidence = {"a": np.zeros(5), "b": np.zeros(5)}
    status = np.array([0, 0, 1, 0, 3])
    return jaxdm.ModelWins(wins={"a": 0.25, "b": 0.75}, log_evidence=evidence, status=status)


@pytest.fixture
def reproduction():
    def row(table, parameter, median):
        bounds = {"lo1": -0.1, "hi1": 0.1, "lo2": None, "hi2": 0.2}
        difference = {"median": median, "best": 2 * median, **bounds}
        return {"table": table, "parameter": parameter, "failed": table, "difference": difference}

    rows = [row(4, "v0", 0.1), row(13, "v0", -0.2), row(13, "k", 0.3)]
    return jaxdm.Reproduction(experiments=300, rows=rows)


@pytest.fixture
def mass(points):
    estimate = jaxdm.MassEstimate(*map(np.array, (100.0, 80.0, 130.0, 1.0, 0)))
    return jaxdm.MassResult(estimate=estimate, points={"Si28": points, "Ge76": points})


@pytest.fixture
def drawn():
    """A function that gives the artist with a label."""

    def find(ax, label):
        return next(a for a in [*ax.containers, *ax.get_children()] if a.get_label() == label)

    return find
