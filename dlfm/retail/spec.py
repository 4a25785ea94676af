"""The default retail model: its blocks of states, their priors, and the keys of its effects.

The chain and each store have an aggregate model, M0 (paper, eq. 4), for the whole total and for
each group's. M0's parts are the latent factors φ. Each series has a DCMM (eq. 9) that loads on its
group's factors (eq. 3): a Bernoulli DGLM for whether it sells, and a Poisson DGLM for the units
beyond the first. Before either, `patterns.py` follows the effects, the regime and the trend, which
enter as regressors. Priors are pooled only for the forecast, and `correction/` has the last word.

To add a block of states, declare it here, and give its regressor under the block's name.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dlfm.kernels import records
from dlfm.kernels.records import Rules
from dlfm.models.components import AR1, LatentFactor, Level, Trend
from dlfm.retail.blocks import Block, ItemDGLM, StateVector, regression
from dlfm.retail.keys import keys_of
from dlfm.retail.parameters import Parameters
from dlfm.retail.period import DAY, Period, Season
from dlfm.retail.seasons import Bins
from dlfm.retail.settings import RetailModel

# What items take from M0: its level against its own slow average, its weekly effect, its calendar
# effect, and the shock, which is the aggregate's own noise. Without the shock, item noise would
# average out and totals would be far too confident.
FACTORS = ("level", "weekly", "calendar", "shock")
# M0's parts. "pricing" is what the items' own prices and covariates do to the total. It is no
# factor: it keeps promotions out of the others.
PARTS = ("level", "weekly", "calendar", "pricing")
RECENT_DAYS = 91  # of which a series always keeps its units
ALERT_DAYS = 7  # an update reports on its last week


@dataclass(frozen=True)
class Spec:
    """The model for one run: the user's switches, the step, the covariates and the numbers."""

    model: RetailModel = RetailModel()  # noqa: RUF009 (it is frozen)
    period: Period = DAY
    covariates: tuple[str, ...] = ()
    parameters: Parameters = Parameters()  # noqa: RUF009

    @cached_property
    def aggregate_states(self) -> StateVector:
        """M0: a normal DLM of a log total. Variances are in units of its observation variance S."""
        period, yearly = self.period, self.harmonics("year")
        last_year = regression(["last year", "chain's last year"], self.parameters.last_year)
        return StateVector(
            # The first total centres the level. The slope is long-run growth.
            Block("trend", Trend(discount=1), (100.0, 5e-05 * period.length**1.5), factor="level"),
            # What passes within a few steps, such as weather.
            Block("short term", AR1(0.55), 1.0 * self.model.short_term, factor="level"),
            Block("price", regression(["price"]), 30.0, factor="pricing"),
            Block("covariates", regression(self.covariate_states), 10.0, factor="pricing"),
            # Fourier terms of the date. They start shrunk: a cycle seen once is mostly noise.
            Block("month", regression(self.harmonics("month")), 0.025),
            Block("year", regression(yearly), [0.05 / (1 + i // 2) for i in range(len(yearly))]),
            # A month's sales are in proportion to its days, or nearly.
            Block("length", regression(["length"] * period.is_uneven, 1.0), 10.0),
            # The effects come shrunk. The trust in what one year showed is for M0 to learn.
            Block("weekday", regression(["weekday"], 1.0), 0.0, factor="weekly"),
            Block("other kinds", regression(["other kinds"], 1.0), 0.0),
            Block("season", regression(["season"], 1.0), 0.5),
            Block("last year", last_year, period.length**0.5),
        )

    @property
    def bank(self) -> list[dict[str, tuple[float, ...]]]:
        """The settings that each aggregate runs under: the noise of some blocks' states.

        No one pace of change suits every store, so their predictive scores choose among these. The
        level's noise grows faster than the step, since a long step's S is smaller. The slope
        remembers about a year: any less, and it would follow the seasons.
        """
        drift, slope = self.parameters.total_drift, (self.period.length / 365) ** 2
        level = [drift * times * self.period.length**1.2 for times in (0.2, 1, 5)]
        pairs = itertools.product(level, (0.05, 0.3, 1.2) if self.model.short_term else (0.0,))
        return [{"trend": (a, slope * a), "short term": (b,)} for a, b in pairs]

    @property
    def aggregate_rules(self) -> Rules:
        """How M0 learns. S remembers some hundred steps, and the monitor's thresholds are in sd."""
        rules = Rules(records.NORMAL, variance_discount=0.99)
        return self._monitored(rules, outlier=2.0, shift=2.5, intervention=0.5)

    @cached_property
    def sale(self) -> ItemDGLM:
        """The Bernoulli DGLM of whether a series sells."""
        p, discount = self.parameters, self.period.discount(self.model.sale_discount)
        states = StateVector(
            # It starts from the group's typical item, which says little.
            Block("level", Level(discount=discount), 4.0),
            # Brief outages show only in frequent sellers, so the noise goes with the chance.
            self._short_term(p.sale_short_term),
            *self._responses(p.elasticity / 2, own_pattern=(p.logit_loading, 0.2), launch=0.0),
            Block("loadings", self._loadings(p.logit_loading), 0.25),
        )
        # A seller that stops usually comes back.
        fall = {"state_down": states.first("short term"), "intervention": 3.0}
        rules = self._monitored(Rules(records.BERNOULLI), outlier=4.5, shift=7.0, **fall)
        return ItemDGLM("sale", states, rules, records.PER_CHANCE, p.tilt * self.model.own_patterns)

    @cached_property
    def extra(self) -> ItemDGLM:
        """The Poisson DGLM of the units beyond the first, with a learned dispersion."""
        p, is_own = self.parameters, self.model.own_patterns
        # Most drift passes within months, so with `own_patterns` the level keeps two fifths of it.
        discount = self.period.discount(self.model.units_discount ** (0.4 if is_own else 1))
        states = StateVector(
            Block("level", Level(discount=discount), 1.0),
            # An erratic item also drifts more, so the noise is in units of the dispersion.
            self._short_term(p.extra_short_term),
            *self._responses(p.elasticity, own_pattern=(1.0, 0.0), launch=1.0),
            # Its own level could stand in for the group's, so that loading is held near 1.
            Block("loadings", self._loadings(1.0), (0.02, 0.15, 0.03, 0.08)),
        )
        rules = Rules(
            records.POISSON,
            dispersion_discount=p.dispersion_discount * self.model.learn_dispersion,
            dip_share=0.3,  # a deep dip is mostly a shelf that was empty for part of the step
            bulk_discount=p.memory * is_own,
            # Each series learns its short-term noise from its last ten errors, within e^±1.5 times.
            pace_rate=p.pace_rate * is_own,
            pace_memory=0.9,
            pace_range=1.5,
        )
        # A fall takes three steps to believe, since one or two bad ones are mostly an empty shelf.
        rules = self._monitored(rules, outlier=3.0, shift=0.9, intervention=0.1, fall_share=0.34)
        return ItemDGLM("extra", states, rules, records.PER_DISPERSION, p.tilt * is_own)

    def _short_term(self, variance: float) -> Block:
        """An AR(1) state that starts at 0, and has this `variance` in the long run."""
        persistence = self.period.discount(self.parameters.persistence)
        noise = self.model.short_term * (1 - persistence**2) * variance
        return Block("short term", AR1(persistence), 0.0, noise)

    def _responses(
        self, elasticity: float, own_pattern: tuple[float, float], launch: float
    ) -> list[Block]:
        """An item's coefficients, each with its names, prior mean and prior variance."""
        p, pooling, is_own = self.parameters, self.model.pooling, self.model.own_patterns
        priors = {
            "price": (["price"], elasticity, p.price_variance),  # against its own slow average
            "rivals' price": (["rivals' price"] * pooling, 0.0, 0.5),  # of the rest of its group
            "covariates": (self.covariate_states, 0.0, p.covariate_variance),  # in their own scale
            "own pattern": (["own pattern"] * is_own, *own_pattern),  # the sum of its effects
            "last year": (["last year"] * is_own, 0.05, 0.05),  # what has not yet repeated
            "launch": (["launch"] * (is_own and launch > 0), 0.0, launch),  # what it will lose
        }
        steady = self.period.discount(p.coefficient_discount)
        return [
            Block(block, regression(names, mean, steady), variance)
            for block, (names, mean, variance) in priors.items()
        ]

    def _loadings(self, mean: float) -> LatentFactor:
        steady = self.period.discount(self.parameters.coefficient_discount)
        return LatentFactor(FACTORS, mean=mean, discount=steady)

    def _monitored(self, rules: Rules, **monitor: Any) -> Rules:
        threshold = self.parameters.alert_evidence
        return rules._replace(threshold=threshold, **monitor) if self.model.monitor else rules

    @cached_property
    def total_keys(self) -> tuple[str, ...]:
        """The keys of the aggregates' effects, beside their events."""
        weekly = "weekday in month", "weekday lately", "fortnight"
        monthly = "nth weekday", "working days left", "day of month"
        return keys_of(self.period, ["weekday", *(*weekly, *monthly, "date") * self.model.memory])

    @cached_property
    def item_keys(self) -> tuple[str, ...]:
        """Those of the series' own effects."""
        keys = "weekday", "event", "after promotion", "weekday lately", "date"
        return keys_of(self.period, keys * self.model.own_patterns)

    @cached_property
    def closure_keys(self) -> tuple[str, ...]:
        """Those of closures, beside the events. With `memory`, the last is the date."""
        if self.period.unit != "day":
            return ("week in year",) * self.model.memory
        return "weekday", *("weekday in month", "nth weekday in month", "date") * self.model.memory

    @property
    def bins(self) -> Bins:
        """How the steps are gathered for seasons and trends."""
        return Bins.of(self.period)

    @property
    def dglms(self) -> tuple[ItemDGLM, ItemDGLM]:
        """Both DGLMs of the DCMM."""
        return self.sale, self.extra

    @property
    def covariate_states(self) -> list[str]:
        """The names of the covariates' coefficients."""
        return [f"covariate {name}" for name in self.covariates]

    def harmonics(self, season: Season) -> list[str]:
        """The names of a season's Fourier terms."""
        counts = {"month": self.model.monthly_harmonics, "year": self.model.yearly_harmonics}
        count = counts[season] if season in self.period.seasons else 0
        return [f"{season} {wave} {n + 1}" for n in range(count) for wave in ("cos", "sin")]

    @property
    def past_steps(self) -> int:
        """How many of a series' last units and an aggregate's last totals are kept.

        The correction reads more than a year, and a count of the stock needs the sales since.
        """
        steps = {"day": 455, "week": 156, "month": 36}[self.period.unit]
        return steps if self.model.correction else self.period.steps(RECENT_DAYS)

    @property
    def alert_steps(self) -> int:
        """How many of its last steps an update reports on."""
        return self.period.steps(ALERT_DAYS)
