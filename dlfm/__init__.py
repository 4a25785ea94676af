"""Dynamic latent factor models: sequential Bayesian forecasts of one series or thousands.

A model is a list of components in a family. Fitting it gives a `Fit`, which gives a `Forecast`:

    model = dlfm.Poisson([dlfm.Level(), dlfm.Seasonal(7)])
    model.fit(sales).forecast(14).quantile([0.1, 0.5, 0.9])
"""

from importlib import import_module
from typing import TYPE_CHECKING

# Each name is imported on first use, so that the command line starts without numba and pandas.
_HOMES = {
    "components": [
        "AR1",
        "Holidays",
        "LatentFactor",
        "Level",
        "Regression",
        "Seasonal",
        "Trend",
    ],
    "factors": ["Factors"],
    "families": ["Bernoulli", "Binomial", "Normal", "Poisson"],
    "fit": ["Fit"],
    "forecast": ["Forecast"],
    "margins": ["Margins"],
    "mixtures": ["DBCM", "DCMM", "DLMM"],
    "saving": ["load", "save"],
}

if TYPE_CHECKING:
    from dlfm import plot as plot
    from dlfm import scores as scores
    from dlfm.models.components import AR1 as AR1
    from dlfm.models.components import Holidays as Holidays
    from dlfm.models.components import LatentFactor as LatentFactor
    from dlfm.models.components import Level as Level
    from dlfm.models.components import Regression as Regression
    from dlfm.models.components import Seasonal as Seasonal
    from dlfm.models.components import Trend as Trend
    from dlfm.models.factors import Factors as Factors
    from dlfm.models.families import Bernoulli as Bernoulli
    from dlfm.models.families import Binomial as Binomial
    from dlfm.models.families import Normal as Normal
    from dlfm.models.families import Poisson as Poisson
    from dlfm.models.fit import Fit as Fit
    from dlfm.models.forecast import Forecast as Forecast
    from dlfm.models.margins import Margins as Margins
    from dlfm.models.mixtures import DBCM as DBCM
    from dlfm.models.mixtures import DCMM as DCMM
    from dlfm.models.mixtures import DLMM as DLMM
    from dlfm.models.saving import load as load
    from dlfm.models.saving import save as save
else:
    __all__ = sorted(["plot", "scores", *(name for names in _HOMES.values() for name in names)])

    def __getattr__(name: str) -> object:
        if name in ("plot", "scores", "pipeline"):
            return import_module(f"dlfm.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"dlfm.models.{home}"), name)
        raise AttributeError(f"module 'dlfm' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
