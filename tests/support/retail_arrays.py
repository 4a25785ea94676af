"""Run the retail model on arrays, as one store."""

from dataclasses import dataclass, replace

import numpy as np

from dlfm import retail

FIRST_DAY = 18_000


@dataclass
class Store:
    """Units (T, N), with optional prices, covariates, groups and events on given day numbers."""

    units: np.ndarray
    price: np.ndarray | None = None
    covariates: np.ndarray | None = None
    group: np.ndarray | None = None
    events: dict | None = None
    closed: tuple = ()
    model: retail.RetailModel = retail.RetailModel()  # noqa: RUF009
    name: str = "store"
    period: retail.Period = retail.DAY
    parameters: retail.Parameters = retail.Parameters()  # noqa: RUF009
    first_step: int = FIRST_DAY

    def __post_init__(self):
        units = np.asarray(self.units, np.float32).reshape(len(self.units), -1)
        self.days, self.n = units.shape
        price = np.full_like(units, np.nan) if self.price is None else self.price
        covariates = np.zeros((0, *units.shape)) if self.covariates is None else self.covariates
        price = np.asarray(price, np.float32).reshape(units.shape)
        self.sales = retail.Sales(self.first_step, units, price, np.float32(covariates))
        self.group = np.zeros(self.n, int) if self.group is None else np.asarray(self.group)
        self.groups = tuple(f"g{g}" for g in range(self.group.max() + 1))
        span = np.arange(-7, self.days + 400)
        names = tuple(sorted(self.events or ()))
        on = np.array([np.isin(span, self.events[name]) for name in names], bool)
        on = on.reshape(len(names), len(span)).T
        self.calendar = retail.Calendar(self.first_step - 7, names, on, np.isin(span, self.closed))
        self.spec = retail.Spec(
            self.model, self.period, ("promo",) * len(covariates), self.parameters
        )
        self.items = retail.new_items(self.spec, self.n)
        self.state, self.done = None, 0

    def update(self, until=None, events=None):
        """Learn up to day number `until`, not included, optionally knowing only some events."""
        until = self.days if until is None else until
        sales = self.sales.between(self.first_step + self.done, self.first_step + until - 1)
        calendar = self.calendar
        if events is not None:
            calendar = replace(
                calendar, events=events, on=calendar.on[:, np.isin(calendar.events, events)]
            )
        tallies = retail.tally(self.spec, self.items, sales, self.group, len(self.groups))
        own = retail.StoreSales(self.state, self.groups, tallies, calendar)
        [(self.state, self.history)] = retail.update_stores(self.spec, [own], sales.first_step)
        self.items, self.alerts = retail.update_items(
            self.spec, self.items, sales, [self.history], np.zeros(self.n, int), self.group
        )
        self.done = until
        return self

    def factors(self, horizon=28, **sampling):
        sampling = retail.Sampling(**{"samples": 32} | sampling)
        own = retail.StorePlan(self.name, self.state, self.groups, self.calendar)
        return retail.forecast_stores(self.spec, [own], horizon, sampling)[0]

    def forecast(self, horizon=28, price=np.nan, covariates=0.0, **sampling):
        plan = retail.Plan(
            np.full((horizon, self.n), price, np.float32),
            np.full((len(self.sales.covariates), horizon, self.n), covariates, np.float32),
            np.ones(self.n, bool),
        )
        night, factors = (self.spec, self.items, plan), self.factors(horizon, **sampling)
        around = retail.Surroundings.of([factors.outset], np.zeros(self.n, int), self.group)
        lent = retail.lend(*night, around)
        sums = lent, retail.lend_as_items(self.spec, horizon, lent)
        by_group = (
            np.array([own[self.group == g].sum(axis=0) for g in self.group]) for own in sums
        )
        pooled = retail.Pooled(lent, *by_group)
        return retail.forecast_items(*night, [factors], np.zeros(self.n, int), self.group, pooled)

    def paths(self, forecast):
        rows, ids = np.arange(self.n), [str(n) for n in range(self.n)]
        keys = retail.series_keys([self.name], ids, 0 * rows, rows)
        return next(retail.draw_paths(forecast, keys, [rows]))

    def describe(self):
        return retail.describe_items(self.spec, self.items, self.state.step)


def busy_units(days=200, items=40, rate=5.0, shock=0.0, seed=0):
    """Simulated Poisson sales, optionally with a log-normal shock that all items share."""
    rng = np.random.default_rng(seed)
    common = np.exp(shock * rng.standard_normal((days, 1)))
    return rng.poisson(rate * common, (days, items)).astype(float)
