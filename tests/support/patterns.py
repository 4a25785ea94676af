"""A simulated chain whose expected demand is known, on the days past and on those ahead.

Tests hold a forecast against that demand. Their margins allow for the noise in the history and for
some shrinkage, and leave out what a model that missed the pattern would say.
"""

import warnings

import numpy as np
import pandas as pd

import pipeline

TARGET = "x"
WEEKS, MONTHS = {"freq": "7D", "horizon": 8}, {"freq": "MS", "horizon": 6}


def events_on(dates, name, **columns):
    return pd.DataFrame({"date": dates, "event": name, **columns})


class Chain:
    """`dates` has `steps` dates up to `as_of`, where `past` is True, and then the horizon's.

    Rates and columns are one number, or one for each of the dates.
    """

    def __init__(self, as_of, steps, horizon=28, freq="D", seed=0):
        first = pd.date_range(end=as_of, periods=steps, freq=freq)[0]
        self.dates = pd.date_range(first, periods=steps + horizon, freq=freq)
        self.ahead = np.arange(1 - steps, horizon + 1)  # 0 on the as-of date
        self.past, self.horizon = self.ahead <= 0, horizon
        self.rng, self.series = np.random.default_rng(seed), []

    def yearly(self, first, last=None):
        """Whether each date is from `first` to `last` of its year, both written like 12-24."""
        day = self.dates.strftime("%m-%d")
        return (first <= day) & (day <= (last or first))

    def share_of_days(self, first, last):
        """For each step, the share of its days that are in that part of the year."""
        days = pd.date_range(self.dates[0], self.dates[-1] + self.dates.freq, inclusive="left")
        day = days.strftime("%m-%d")
        step = self.dates.searchsorted(days, side="right") - 1
        return np.bincount(step, (first <= day) & (day <= last)) / np.bincount(step)

    def add(self, rate, item=TARGET, store="north", units=None, listed=True, **columns):
        """A series with rows where `listed`. Its units are Poisson unless they are given."""
        rate = np.broadcast_to(rate, len(self.dates)).astype(float)
        units = self.rng.poisson(rate) if units is None else units
        rows = {"store": store, "item": item, "date": self.dates, "units": units, "truth": rate}
        self.series.append(pd.DataFrame(rows | columns)[np.broadcast_to(listed, len(rate))])

    def add_others(self, count, rate, **options):
        """Items whose sizes run from half of `rate` to twice it."""
        for n, size in enumerate(np.geomspace(0.5, 2, count)):
            self.add(size * rate, f"other {n}", **options)

    def forecast(self, planned=0, **settings):
        """The forecasts beside the truth. The plan has the rows of the first `planned` steps."""
        rows = pd.concat(self.series, ignore_index=True)
        rows["ahead"] = self.ahead[self.dates.get_indexer(rows["date"])]
        given = rows.drop(columns=["truth", "ahead"])
        if planned:
            settings["plan"] = given[rows["ahead"].between(1, planned)].drop(columns="units")
        with warnings.catch_warnings(action="ignore"):
            tables = pipeline.forecast(
                given[rows["ahead"] <= 0], horizon=self.horizon, samples=100, **settings
            )
        forecasts = tables["forecasts"].astype({"date": rows["date"].dtype})
        return Outlook(self, forecasts.merge(rows[["store", "item", "date", "truth"]], how="left"))


class Outlook:
    """A chain's forecasts. `when` marks some of its dates, and `item` None stands for all items."""

    def __init__(self, chain, forecasts):
        self.dates, self.forecasts = chain.dates, forecasts

    def rows(self, when=True, item=TARGET, store="north"):
        dates = self.dates[np.broadcast_to(when, len(self.dates))]
        rows = self.forecasts[self.forecasts["date"].isin(dates)]
        rows = rows[(rows["store"] == store) & ((rows["item"] == item) | (item is None))]
        assert len(rows)
        return rows

    def mean(self, when=True, column="mean", **series):
        return self.rows(when, **series)[column].mean()

    def over_truth(self, when=True, **series):
        """The forecast units over the expected ones."""
        rows = self.rows(when, **series)
        return rows["mean"].sum() / rows["truth"].sum(skipna=False)
