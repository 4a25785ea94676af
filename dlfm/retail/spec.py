"""The default retail model: every state block, prior, discount and threshold, with its reason.

Each store has an aggregate model, M0 (paper, eq. 4), for its whole total and for each group's. M0's
parts are the latent factors φ. Each series has a DCMM (eq. 9) that loads on its group's factors
(eq. 3): a Bernoulli DGLM for whether it sells, and a Poisson DGLM for the units beyond the first.

Spans of time, discounts and the variances of random walks are per day; `Period` converts them.
To add a block of states, declare it here. If it needs a regressor, give that under the block's
name in `store/design.py` or `item/design.py`.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

from dlfm.kernels import records
from dlfm.kernels.records import Rules
from dlfm.models.components import AR1, LatentFactor, Level, Trend
from dlfm.retail.blocks import Block, StateVector, regression
from dlfm.retail.period import DAY, Period, Season
from dlfm.retail.settings import RetailModel

# What items take from M0: its level against its own slow average, its weekly effect, its calendar
# effect, and the shock, which is the aggregate's own noise. Without the shock, item noise would
# average out and totals would be far too confident.
FACTORS = ("level", "weekly", "calendar", "shock")
# M0's parts. "pricing" is what the items' own prices and covariates do to the total. It is no
# factor: it keeps promotions out of the others, so that items learn their full effect.
PARTS = ("level", "weekly", "calendar", "pricing")
# How an explanation names the blocks of M0 and of the items
EFFECTS = {
    "weekday": ("week",),
    "season": ("year",),
    "event": ("events",),
    "price": ("price",),
    "covariates": ("covariates",),
}
EVENT_OFFSETS = {0: 3.0, -1: 1.0, 1: 1.0}  # prior variances: the day, its eve, the day after
EVENT_REACH = max(EVENT_OFFSETS)
ALERT_EVIDENCE = 7.0  # the log Bayes factor that raises an alert: odds of about 1,000 to 1
ALERT_DAYS = 7  # an update reports on its last week


@dataclass(frozen=True)
class ItemDGLM:
    """One of the two DGLMs of a DCMM: its states, and how it learns."""

    name: str
    states: StateVector
    rules: Rules
    noise_unit: int  # what the blocks' noise is multiplied by, as in `records`


@dataclass(frozen=True)
class Spec:
    """The model for one run: the user's switches, the time step and the covariates' names."""

    model: RetailModel = RetailModel()  # noqa: RUF009 (it is frozen)
    period: Period = DAY
    covariates: tuple[str, ...] = ()

    def aggregate_states(self, events: tuple[str, ...]) -> StateVector:
        """M0: a normal DLM of a log total. Variances are in units of its observation variance S."""
        model, period = self.model, self.period
        yearly = self.harmonics("year")
        around_events = [f"event {name} {lag:+}" for name in events for lag in EVENT_OFFSETS]
        return StateVector(
            # The first total centres the level. The slope is long-run growth, and never moves.
            Block("trend", Trend(discount=1), variance=(100.0, 5e-5), factor="level"),
            # What passes within days, such as weather.
            Block("short term", AR1(period.discount(0.55)), 1.0 * model.short_term, factor="level"),
            Block("price", regression(["price"]), 30.0, factor="pricing"),
            Block("covariates", regression(self.covariate_states), 30.0, factor="pricing"),
            # Fourier terms of the date. Weekdays differ much and drift slowly; the longer cycles
            # are seen seldom, so they start shrunk, and the more so the sharper they are.
            Block("week", regression(self.harmonics("week")), 10.0, 5e-5, factor="weekly"),
            Block("month", regression(self.harmonics("month")), 0.15, factor="calendar"),
            Block(
                "year",
                regression(yearly),
                [0.3 / (1 + i // 2) for i in range(len(yearly))],
                factor="calendar",
            ),
            # A month's sales are in proportion to its days, or nearly.
            Block(
                "length", regression(["length"] * period.is_uneven, 1.0), 10.0, factor="calendar"
            ),
            # Last, because the filter gives its last states heavy tails: most events matter
            # little, and a few multiply sales.
            Block(
                "events",
                regression(around_events),
                list(EVENT_OFFSETS.values()) * len(events),
                factor="calendar",
            ),
        )

    @property
    def bank(self) -> list[dict[str, float]]:
        """The settings that each aggregate runs under: the noise of some blocks' first states.

        No one pace of change suits every store, so their predictive scores choose among these.
        """
        level = [self.period.variance(noise) for noise in (0.002, 0.01, 0.04)]
        short_term = (0.03, 0.2, 0.8) if self.model.short_term else (0.0,)
        return [{"trend": a, "short term": b} for a, b in itertools.product(level, short_term)]

    @property
    def aggregate_rules(self) -> Rules:
        """How M0 learns. Its monitor's thresholds are in sd."""
        rules = Rules(records.NORMAL, variance_discount=self.period.discount(0.98))
        return self._monitored(rules, outlier=2.2, shift=2.5, intervention=0.5)

    @cached_property
    def sale(self) -> ItemDGLM:
        """The Bernoulli DGLM of whether a series sells."""
        states = StateVector(
            # It starts from the group's typical item, which says little.
            Block("level", Level(discount=self.period.discount(self.model.sale_discount)), 4.0),
            # Runs of stock-outs. They matter, and show, only in frequent sellers, so the noise is
            # in units of the chance of selling.
            self._short_term(persistence=0.985, variance=5.0),
            *self._responses(elasticity=-0.5),
            # A logit moves further than a log rate does.
            Block("loadings", LatentFactor(FACTORS, mean=1.5, discount=self._steady), 0.25),
        )
        rules = self._monitored(
            Rules(records.BERNOULLI),
            outlier=4.5,
            shift=7.0,
            intervention=1.5,
            state_down=states.first("short term"),  # a seller that stops usually comes back
        )
        return ItemDGLM("sale", states, rules, records.PER_CHANCE)

    @cached_property
    def extra(self) -> ItemDGLM:
        """The Poisson DGLM of the units beyond the first, with a learned dispersion."""
        states = StateVector(
            Block("level", Level(discount=self.period.discount(self.model.units_discount)), 1.0),
            # An erratic item also drifts more, so the noise is in units of the dispersion.
            self._short_term(persistence=0.98, variance=0.15),
            *self._responses(elasticity=-1.0),
            Block("loadings", LatentFactor(FACTORS, mean=1.0, discount=self._steady), 0.1),
        )
        memory = self.period.discount(DISPERSION_DISCOUNT) * self.model.learn_dispersion
        rules = self._monitored(
            Rules(records.POISSON, dispersion_discount=memory),
            outlier=4.5,
            shift=0.9,
            intervention=0.15,
        )
        return ItemDGLM("extra", states, rules, records.PER_DISPERSION)

    def _short_term(self, persistence: float, variance: float) -> Block:
        """An AR(1) state that starts at 0, and has this `variance` in the long run."""
        persistence = self.period.discount(persistence)
        noise = self.model.short_term * (1 - persistence**2) * variance
        return Block("short term", AR1(persistence), 0.0, noise)

    def _responses(self, elasticity: float) -> tuple[Block, Block]:
        """To the log price against its own slow average, and to each covariate in its own scale."""
        return (
            Block("price", regression(["price"], elasticity, self._steady), 0.5),
            Block("covariates", regression(self.covariate_states, 0.0, self._steady), 0.25),
        )

    @property
    def _steady(self) -> float:
        """The discount of an item's coefficients, which change over years."""
        return self.period.discount(0.999)

    def _monitored(self, rules: Rules, **monitor: float) -> Rules:
        return rules._replace(threshold=ALERT_EVIDENCE, **monitor) if self.model.monitor else rules  # type: ignore[arg-type]

    @property
    def dglms(self) -> tuple[ItemDGLM, ItemDGLM]:
        """Both DGLMs of the DCMM."""
        return self.sale, self.extra

    @property
    def covariate_states(self) -> list[str]:
        """The names of the covariates' coefficients."""
        return [f"covariate {name}" for name in self.covariates]

    def harmonics(self, season: Season) -> list[str]:
        """The names of a season's Fourier terms. Three harmonics describe any week."""
        counts = {"month": self.model.monthly_harmonics, "year": self.model.yearly_harmonics}
        count = counts.get(season, 3) if season in self.period.seasons else 0
        return [f"{season} {wave} {n + 1}" for n in range(count) for wave in ("cos", "sin")]

    @property
    def alert_steps(self) -> int:
        """How many of its last steps an update reports on."""
        return self.period.steps(ALERT_DAYS)


# M0's bank
FIRST_SCALE, FIRST_DOF = 0.02, 2.0  # S starts at an sd of 14%, on two days' evidence
SCORE_DISCOUNT = 0.995  # of the members' predictive scores
SCORE_TEMPER = 0.25  # one-step scores say only so much about the weeks ahead
LARGEST_SCORED_ERROR = 4.0  # in sd, so that no one day picks the winner

# The factors
REFERENCE_DISCOUNT = 0.99  # of the slow average that the level factor is measured against
RECENT_DISCOUNT = 0.97  # of the sums that say whether a total is of use
REGULAR_SHARE = 0.85  # of days with a sale, in a total that is of use
MOST_COUNTING_NOISE = 0.1  # as of 10 single units a day; beyond it a log total says little
MOST_SCALE = 0.3  # a total that swings more from day to day is a few items' doing
MOST_IMPUTED = 4.0  # times the known units; with more unknown demand there is no total
WEEKLY_VARIANCE = 0.04  # of a typical store's weekday effects, to shrink a small store's by
WEEKLY_SHARE = 0.7  # of days with a sale; a log total knows nothing of the others
ORDINARY_SHOCK = 3.0  # in sd; a larger one may be one item's doing
ERROR_STEPS, LARGEST_KEPT_ERROR = 84, 3.0  # past errors, in sd, which correlate the factors' paths
UNSHARED_STEPS = 24.0  # beside those errors, about a fifth of the variance is an aggregate's own

# An item's start, dispersion and end
TYPICAL_CHANCE_AT_MOST = 0.95  # a new item may sell less often than any old one
ABOVE_FIRST_SALE = 5.0  # the most that its level starts at, or that sale would look an outlier
FIRST_DISPERSION = (0.15, 20.0)  # the extra-Poisson variance on the log scale, and its precision
DISPERSION_DISCOUNT = 0.98
NEW_DAYS, DORMANT_DAYS = 28, 90  # of the statuses `new` and `dormant`
DELISTED_DAYS, DELISTED_CHANCE = 350, 1e-3  # a dormant series' chance of selling fades to this
T_COPULA_DOF = 8.0

# Prices, covariates and sizes
REFERENCE_PRICE_PACE = 0.01  # a price that has held for months is the usual one
LARGEST_LOG_PRICE = 1.0  # against that reference; larger changes count as this
ODD_LOG_PRICE = 2.5  # twelve times off is a typing error, and counts as no change,
ODD_PRICE_DAYS = 7  # until it is the reference that is wrong
COVARIATE_GROWTH, LARGEST_COVARIATE = 2.0, 1000.0  # times the largest so far; in its own scale
USUAL_UNITS_PACE = 0.05  # of a series' average units, at which its unknown demand is imputed
SALE_SIZE_PACE = 0.1  # of its average sale, per sale
SPIKE_UNITS, SPIKE_SIZES = 20, 10  # in totals, a day counts for at most these units and sales

# Weighed goods are counted in a quantum, a power of two, so that the same DCMM serves them.
QUANTA_PER_SALE = 256  # at least; then the Poisson DGLM with its dispersion is a gamma DGLM
SMALLEST_QUANTUM = 2.0**-20  # with any smaller one, totals would not add up exactly
QUANTUM_SLACK = 32  # how many times the sales may grow or shrink before it is chosen again
FRACTION_DISCOUNT = 0.98  # per sale, of the share of sales that are fractions
WEIGHED_SHARE, COUNTED_SHARE = (
    0.15,
    0.03,
)  # from this share on it is weighed, until it is below that
AGGREGATE_SALE = 50.0  # what a weighed good's sale counts for in its aggregates, in any unit

# Open days
TRADE_DISCOUNT, WEEKDAY_DISCOUNT = 0.98, 0.95  # of a store's usual units; per week, of its habits
BUSY_UNITS = 20.0  # a day, on a regular share of days: then a day without sales is a closure
STRAY_SHARE, STRAY_FROM_UNITS = 0.02, 200.0  # a large closed store can still show a few units
SHUT_EVIDENCE = 9.0  # the log odds against so many silent weeks by chance
CLOSED_DOWN_DAYS = 28  # of silence, after which a store is forecast as 0
