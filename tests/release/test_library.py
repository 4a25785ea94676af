"""The library as a program written against the first release uses it.

The names and arguments are spelled out, not looked up, so that none can go unnoticed. Later
versions may add to them and give other numbers. Never remove or rename anything here.
"""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dlfm

NAMES = """
    AR1 Holidays LatentFactor Level Regression Seasonal Trend Factors Bernoulli Binomial Normal
    Poisson Fit Forecast Margins DBCM DCMM DLMM load save plot scores
"""
SCORES = """
    coverage crps log_score lpdr mad mse pinball point_forecast randomised_pit sample_pit zape
"""
PLOTS = "coefficients correlation fan lpdr pit"

DAYS = pd.date_range("2025-01-01", periods=24)
PAST, NEXT, AHEAD = DAYS[:18], DAYS[18:21], DAYS[21:]
RNG = np.random.default_rng(0)
UNITS = pd.DataFrame(RNG.poisson(3, (24, 2)), DAYS, ["jam", "tea"])
X = pd.DataFrame({"price": RNG.normal(0, 0.1, 24)}, DAYS)
HEAT = pd.DataFrame({"heat": RNG.normal(0, 0.2, 24)}, DAYS)


def call(function, by_position, **by_name):
    """Call with every argument named, once sure that the first ones also go by position."""
    bound = inspect.signature(function).bind(*by_position.values(), **by_name)
    assert list(bound.arguments)[: len(by_position)] == list(by_position)
    return function(**by_position, **by_name)


def model_and_outcomes(name):
    components = [dlfm.Level(), dlfm.Regression("price"), dlfm.LatentFactor("heat")]
    first = {"components": components}
    shared = {"factor_samples": 3, "seed": 1}
    counts = {"rho": 0.9, "learn_dispersion": True, "exact": True, **shared}
    noise = {"variance": 1.0, "dof": 4.0, "variance_discount": 0.98, **shared}
    bernoulli, poisson = dlfm.Bernoulli(components), dlfm.Poisson(components)
    dcmm = call(dlfm.DCMM, {"bernoulli": bernoulli, "poisson": poisson})
    dlmm = call(dlfm.DLMM, {"bernoulli": bernoulli, "normal": dlfm.Normal(components, **noise)})
    cascade = dlfm.Binomial([dlfm.Level()])
    dbcm = call(dlfm.DBCM, {"transactions": dcmm, "cascade": cascade}, depth=1)
    baskets = pd.concat({1: UNITS, 2: UNITS // 3}, axis=1).swaplevel(axis=1)
    return {
        "Poisson": (call(dlfm.Poisson, first, **counts), UNITS),
        "Bernoulli": (call(dlfm.Bernoulli, first, **counts), UNITS.clip(upper=1)),
        "Binomial": (call(dlfm.Binomial, first, **counts), UNITS),
        "Normal": (call(dlfm.Normal, first, **noise), UNITS),
        "DCMM": (dcmm, UNITS),
        "DLMM": (dlmm, UNITS),
        "DBCM": (dbcm, baskets),
    }[name]


def test_the_exported_names():
    for module, names in [(dlfm, NAMES), (dlfm.scores, SCORES), (dlfm.plot, PLOTS)]:
        assert set(names.split()) <= set(module.__all__)


@pytest.mark.parametrize(
    ("name", "arguments", "states"),
    [
        ("Level", {}, ["level"]),
        ("Trend", {}, ["level", "slope"]),
        ("Seasonal", {"period": 7, "harmonics": [2]}, ["seasonal 7 cos 2", "seasonal 7 sin 2"]),
        ("Regression", {"names": ["price"]}, ["price"]),
        ("Holidays", {"dates": {"2025-01-06": "Epiphany"}}, ["Epiphany"]),
        ("AR1", {"coefficient": 0.8}, ["ar 0.8"]),
        ("LatentFactor", {"names": ["heat"]}, ["heat loading"]),
    ],
)
def test_components(name, arguments, states):
    prior = {"discount": 0.97, "mean": 0.1, "sd": 0.4}
    component = call(getattr(dlfm, name), arguments, **prior)
    assert list(component.states) == states
    assert {key: getattr(component, key) for key in prior} == prior
    assert all(hasattr(component, key) for key in arguments)


@pytest.mark.parametrize(
    ("name", "part", "state"),
    [
        ("Poisson", None, "level"),
        ("Bernoulli", None, "level"),
        ("Binomial", None, "level"),
        ("Normal", None, "level"),
        ("DCMM", "poisson", "bernoulli level"),
        ("DLMM", "normal", "normal level"),
        ("DBCM", "more than 1", "more than 1 level"),
    ],
)
def test_a_model_from_fit_to_forecast(name, part, state, tmp_path):
    model, y = model_and_outcomes(name)
    known = {
        "factors": call(dlfm.Factors, {"mean": HEAT, "cov": np.full(len(DAYS), 0.01)}),
        "trials": 20 if name == "Binomial" else None,
    }
    fit = call(model.fit, {"y": y.loc[PAST], "X": X}, **known)
    fit = call(fit.update, {"y": y.loc[NEXT], "X": X}, **known)
    call(dlfm.save, {"fit": fit, "path": tmp_path / "fit.npz"})
    fit = call(dlfm.load, {"path": tmp_path / "fit.npz"})
    assert isinstance(fit, dlfm.Fit)
    assert fit.model == model

    assert fit.trajectories().index.names == ["step", "series", "state"]
    assert {"mean", "sd"} <= set(fit.trajectories())
    assert fit.coefficients().loc[("jam", state), ["mean", "sd"]].notna().all()
    assert list(fit.noise_variance().index) == ["jam", "tea"]
    assert (part or name.lower()) in fit.noise_variance()
    assert isinstance(fit.one_step, dlfm.Margins)
    assert fit.one_step.mean.index.equals(PAST.append(NEXT))

    forecast = call(fit.forecast, {"horizon": 3, "X": X}, **known)
    assert isinstance(forecast, dlfm.Forecast)
    for margin in (
        forecast.mean,
        forecast.sd,
        call(forecast.quantile, {"level": 0.9}),
        forecast.quantile([0.1, 0.9])[0.1],
        call(forecast.pmf, {"y": 1}),
        call(forecast.cdf, {"y": 1}),
        call(forecast.log_density, {"y": 1}),
        call(forecast.pit, {"y": 1}, seed=1),
    ):
        assert (list(margin.index), list(margin)) == (list(AHEAD), ["jam", "tea"])
        assert np.isfinite(margin).all(axis=None)
    for draws in (
        call(forecast.paths, {"samples": 5}, seed=1, copula="t", dof=5),
        call(forecast.recursive_paths, {"samples": 5}, seed=1),
        call(forecast.sampled_margins, {"samples": 5}, seed=1),
    ):
        assert draws.shape == (3, 2, 5)
    outcomes = {"y": y.loc[AHEAD], "samples": 500}
    assert np.isfinite(call(forecast.joint_log_density, outcomes, seed=1, copula="normal", dof=5))
    assert call(forecast.correlation, {"part": part}).shape == (6, 6)


def test_factors():
    store = dlfm.Normal([dlfm.Level(), dlfm.Seasonal(7)]).fit(np.log1p(UNITS["jam"]))
    past, ahead = store.factors(filtered=True), store.forecast(3).factors()
    assert list(store.factors().mean) == ["level", "seasonal 7", "forecast", "shock"]
    assert (past.cov.shape, ahead.cov.shape) == ((24, 4, 4), (3, 3, 4, 4))
    assert "seasonal 7 Mon" in call(past.by_weekday, {"name": "seasonal 7"}).mean
    assert {"store level", "chain shock"} <= set(dlfm.Factors.stack(store=past, chain=past).mean)


def test_one_series_as_a_plain_list_and_every_default():
    forecast = dlfm.Poisson([dlfm.Level(), dlfm.AR1()]).fit([9, np.nan, 8]).forecast(2)
    assert isinstance(forecast.mean, pd.Series)
    for draws in (forecast.paths(), forecast.recursive_paths(), forecast.sampled_margins()):
        assert draws.shape == (2, 1000)
    assert forecast.joint_log_density([7, 9]) < 0
    assert forecast.correlation().shape == (2, 2)
    with pytest.raises(ValueError, match="horizon"):
        dlfm.Poisson([dlfm.Level()]).fit([1]).forecast(0)


def test_a_fit_that_the_release_saved():
    fit = dlfm.load(Path(__file__).parents[1] / "dlfm" / "models" / "fit-1.npz")
    assert isinstance(fit.model, dlfm.DBCM)
    assert np.isfinite(fit.coefficients()).all(axis=None)


def test_scores():
    scores, y, samples = dlfm.scores, [0.0, 4.0], [[0, 1, 2], [3, 4, 5]]
    for score, arguments in [
        (scores.mad, {"y": y, "point": [1, 3]}),
        (scores.mse, {"y": y, "point": [1, 3]}),
        (scores.zape, {"y": y, "point": [1, 3]}),
        (scores.pinball, {"y": y, "quantile": [1, 3], "level": 0.9}),
        (scores.coverage, {"y": y, "lower": [0, 1], "upper": [2, 3]}),
        (scores.crps, {"y": y, "samples": samples}),
        (scores.log_score, {"log_density": [-1, -2]}),
    ]:
        assert call(score, arguments) == pytest.approx(call(score, arguments, axis=()).mean())
    for each in (
        call(scores.lpdr, {"log_density_a": [-1, -2], "log_density_b": [-2, -2]}),
        call(scores.randomised_pit, {"below": [0, 0.5], "at_most": [0.2, 0.7]}, seed=1),
        call(scores.sample_pit, {"y": y, "samples": samples}, seed=1),
        *(
            call(scores.point_forecast, {"samples": samples, "loss": loss}, level=0.9)
            for loss in ("mse", "mad", "pinball", "zape")
        ),
    ):
        assert each.shape == (2,)


def test_plots():
    fit = dlfm.Poisson([dlfm.Level()]).fit(UNITS)
    plot, forecast, jam = dlfm.plot, fit.forecast(3), {"series": "jam"}
    for draw, arguments, options in [
        (plot.fan, {"forecast": forecast, "observed": UNITS}, jam),
        (plot.coefficients, {"fit": fit, "states": "level"}, jam),
        (plot.correlation, {"forecast": forecast, "part": None}, {}),
        (plot.pit, {"values": [0.2, 0.7]}, {"label": "jam"}),
        (plot.lpdr, {"log_density_a": [-1, -2], "log_density_b": [-2, -2]}, {}),
    ]:
        ax = Figure().subplots()
        assert call(draw, arguments, ax=ax, **options) is ax
        assert ax.has_data()
