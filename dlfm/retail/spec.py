"""The default retail model: its state blocks, priors, discounts and thresholds, with their reasons.

The chain and each store have an aggregate model, M0 (paper, eq. 4), for the whole total and for
each group's. M0's parts are the latent factors φ. Each series has a DCMM (eq. 9) that loads on its
group's factors (eq. 3): a Bernoulli DGLM for whether it sells, and a Poisson DGLM for the units
beyond the first. A weighed good is counted in small quanta. Nothing is learned from a closed step.
The Poisson DGLM takes a sell-out as a lower bound, while M0 and an item's habits take what sold.

A series' forecast starts from those filters, and then goes through these steps (`item/margins.py`):

1. Its priors are swapped for those that the other series imply (`item/borrowing.py`).
2. Its slope is set to the growth that is believed (`item/growth.py`).
3. Its chance of selling is multiplied by that of being listed, in stock and open
   (`item/silence.py`, `open_days.py`, `closures.py`).
4. Its bulk orders are mixed into the units beyond the first.

Paths come from a copula in which series share their factors' draws, and an item's stores share its
outages (`item/paths.py`). None of this changes the saved state.

The states come first in this file, and the numbers around them follow by topic. These are the
numbers worth changing: floors, caps and the shapes of single rules stand beside their formulas.
Spans of time and discounts are per day unless they say otherwise; `Period` converts them. To add a
block of states, declare it here. If it needs a regressor, give that under the block's name in
`store/design.py` or `item/design.py`.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dlfm.kernels import records
from dlfm.kernels.records import Rules
from dlfm.models.components import AR1, LatentFactor, Level, Trend
from dlfm.retail.blocks import Block, DampedTrend, ItemDGLM, StateVector, regression
from dlfm.retail.period import DAY, Period, Season
from dlfm.retail.settings import RetailModel

# What items take from M0: its level against its own slow average, its weekly effect, its calendar
# effect, and the shock, which is the aggregate's own noise. Without the shock, item noise would
# average out and totals would be far too confident.
FACTORS = ("level", "weekly", "calendar", "shock")
# M0's parts. "pricing" is what the items' own prices and covariates do to the total. It is no
# factor: it keeps promotions out of the others. "memory" joins the calendar factor.
PARTS = ("level", "weekly", "calendar", "pricing", "memory")
EVENT_OFFSETS = {0: 6.0, -1: 1.2, 1: 1.2}  # prior variances: its own step, its eve, the step after
EVENT_REACH = max(EVENT_OFFSETS)
# An effect stays correlated with all other states for so many steps after it applied, while it is
# among so many latest. So a monthly one always does, which may be hard to tell from the level.
RECENT_STEPS, RECENT_EFFECTS = 42, 24


@dataclass(frozen=True)
class Spec:
    """The model for one run: the user's switches, the time step and the covariates' names."""

    model: RetailModel = RetailModel()  # noqa: RUF009 (it is frozen)
    period: Period = DAY
    covariates: tuple[str, ...] = ()

    def aggregate_states(self, slots: int = 0) -> StateVector:
        """M0: a normal DLM of a log total. Variances are in units of its observation variance S."""
        model, period, yearly = self.model, self.period, self.harmonics("year")
        payday = ["payday"] * (model.memory and "week" in period.seasons)
        recalled = ["repeated", "broad", "sharp"] * model.memory
        return StateVector(
            # The first total centres the level. The slope is long-run growth.
            Block("trend", Trend(discount=1), (100.0, 5e-05 * period.length**1.5), factor="level"),
            # What passes within a few steps, such as weather.
            Block("short term", AR1(0.55), 1.0 * model.short_term, factor="level"),
            Block("price", regression(["price"]), 30.0, factor="pricing"),
            Block("covariates", regression(self.covariate_states), 2.0, factor="pricing"),
            # Fourier terms of the date. Weekdays differ much and drift slowly. The longer cycles
            # start shrunk, since a cycle that was seen once is mostly noise.
            Block("week", regression(self.harmonics("week")), 10.0, 2e-05, factor="weekly"),
            Block("month", regression(self.harmonics("month")), 0.025, factor="calendar"),
            Block(
                "year",
                regression(yearly),
                [0.05 / (1 + i // 2) for i in range(len(yearly))],
                factor="calendar",
            ),
            # A month's sales are in proportion to its days, or nearly.
            Block(
                "length", regression(["length"] * period.is_uneven, 1.0), 10.0, factor="calendar"
            ),
            # The coefficients on `memory.py`'s regressors are the trust in them. What has repeated
            # starts trusted, and what one year showed must earn it, the sharper the more.
            Block("paydays", regression(payday, 0.8), 40.0, factor="calendar"),
            Block(
                "last years",
                regression(recalled, (0.95, 0.55, 0.1)),
                (2.0, 12.0, 2.0),
                factor="memory",
            ),
            Block(
                "chain's memory",
                regression(["chain repeated", "chain unconfirmed"], 1.0),
                (0.05, 2.0),
                factor="memory",
            ),
            # The last states hold the effects of recent events in turn: see `store/events.py`.
            Block(
                "events", regression([f"slot {n}" for n in range(slots)]), 0.0, factor="calendar"
            ),
        )

    @property
    def bank(self) -> list[dict[str, tuple[float, ...]]]:
        """The settings that each aggregate runs under: the noise of some blocks' states.

        No one pace of change suits every store, so their predictive scores choose among these. The
        level's noise grows faster than the step, since a long step's S is smaller. The slope's
        is such that it remembers about SLOPE_DAYS.
        """
        level = [0.0015 * times * self.period.length**1.2 for times in (0.2, 1, 5)]
        short_term = (0.05, 0.3, 1.2) if self.model.short_term else (0.0,)
        slope = (self.period.length / SLOPE_DAYS) ** 2
        pairs = itertools.product(level, short_term)
        return [{"trend": (a, slope * a), "short term": (b,)} for a, b in pairs]

    @property
    def aggregate_rules(self) -> Rules:
        """How M0 learns. S remembers some hundred steps, and the monitor's thresholds are in sd."""
        rules = Rules(records.NORMAL, variance_discount=0.99)
        return self._monitored(rules, outlier=2.0, shift=2.5, intervention=0.5)

    @cached_property
    def sale(self) -> ItemDGLM:
        """The Bernoulli DGLM of whether a series sells."""
        discount = self.period.discount(self.model.sale_discount)
        states = StateVector(
            # It starts from the group's typical item, which says little.
            Block("level", Level(discount=discount), 4.0),
            # Runs of stock-outs. They matter, and show, only in frequent sellers, so the noise is
            # in units of the chance of selling.
            self._short_term(persistence=0.975, variance=0.8),
            # A logit moves further than a log rate does.
            *self._responses(elasticity=-0.5, own_pattern=(1.6, 0.2), last_year=(0.05, 0.1)),
            Block("loadings", LatentFactor(FACTORS, mean=1.5, discount=self._steady), 0.25),
        )
        rules = self._monitored(
            Rules(records.BERNOULLI),
            outlier=4.5,
            shift=7.0,
            intervention=3.0,
            state_down=states.first("short term"),  # a seller that stops usually comes back
        )
        return ItemDGLM("sale", states, rules, records.PER_CHANCE, 0.7 * self.model.own_patterns)

    @cached_property
    def extra(self) -> ItemDGLM:
        """The Poisson DGLM of the units beyond the first, with a learned dispersion."""
        period, is_own = self.period, self.model.own_patterns
        # Most drift passes within months, so with `own_patterns` the level keeps two fifths of it.
        discount = period.discount(self.model.units_discount ** (0.4 if is_own else 1))
        # Growth of nearly a percent a day is ordinary, and it fades over half a year.
        trend = DampedTrend(period.discount(0.994), discount=discount)
        slope = 0.008**2 * period.length
        states = StateVector(
            Block("level", trend, (1.0, slope))
            if is_own
            else Block("level", Level(discount=discount), 1.0),
            # An erratic item also drifts more, so the noise is in units of the dispersion.
            self._short_term(persistence=0.98, variance=0.45),
            # An item's own pattern is in the units of this log rate, so it counts as it is.
            *self._responses(elasticity=-1.0, own_pattern=(1.0, 0.004), last_year=(0.05, 0.05)),
            # Its own level could stand in for the group's, so that loading is held near 1.
            Block(
                "loadings",
                LatentFactor(FACTORS, mean=1.0, discount=self._steady),
                (0.02, 0.15, 0.03, 0.08),
            ),
        )
        rules = Rules(
            records.POISSON,
            dispersion_discount=DISPERSION_DISCOUNT * self.model.learn_dispersion,
            dip_share=0.3,  # a deep dip is mostly a shelf that was empty for part of the step
            bulk_discount=BULK_DISCOUNT * is_own,
            # Each series learns its short-term noise from its last ten errors, within e^±1.5 times.
            pace_rate=0.03 * is_own,
            pace_memory=0.9,
            pace_range=1.5,
        )
        # A fall takes three steps to believe, since one or two bad ones are mostly an empty shelf.
        rules = self._monitored(rules, outlier=3.0, shift=0.9, intervention=0.1, fall_share=0.34)
        return ItemDGLM("extra", states, rules, records.PER_DISPERSION, 0.7 * is_own)

    def _short_term(self, persistence: float, variance: float) -> Block:
        """An AR(1) state that starts at 0, and has this `variance` in the long run."""
        persistence = self.period.discount(persistence)
        noise = self.model.short_term * (1 - persistence**2) * variance
        return Block("short term", AR1(persistence), 0.0, noise)

    def _responses(
        self, elasticity: float, own_pattern: tuple[float, float], last_year: tuple[float, float]
    ) -> list[Block]:
        """An item's coefficients. The pairs are a prior mean and variance."""
        pooling, is_own = self.model.pooling, self.model.own_patterns
        priors = {
            "price": (["price"], elasticity, 0.5),  # log price against its own slow average
            "rivals' price": (["rivals' price"] * pooling, 0.0, 1.0),  # of the rest of its group
            "covariates": (self.covariate_states, 0.0, 0.15),  # each in its own scale
            "own pattern": (["own pattern"] * is_own, *own_pattern),  # weekdays, peaks and season
            "last year": (["last year"] * is_own, *last_year),  # what has not yet repeated
        }
        return [
            Block(block, regression(names, mean, self._steady), variance)
            for block, (names, mean, variance) in priors.items()
        ]

    @property
    def _steady(self) -> float:
        """The discount of an item's coefficients, which change over years."""
        return self.period.discount(0.9995)

    def _monitored(self, rules: Rules, **monitor: Any) -> Rules:
        return rules._replace(threshold=ALERT_EVIDENCE, **monitor) if self.model.monitor else rules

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
    def past_steps(self) -> int:
        """How many of a series' last units and an aggregate's last totals the correction reads."""
        return {"day": 455, "week": 156, "month": 36}[self.period.unit] * self.model.correction

    @property
    def alert_steps(self) -> int:
        """How many of its last steps an update reports on."""
        return self.period.steps(ALERT_DAYS)


# M0's bank. Discounts here are per step.
FIRST_SCALE, FIRST_DOF = 0.02, 2.0  # S starts at an sd of 14%, on two steps' evidence
SLOPE_DAYS = 365.0  # any fewer, and the slope would follow the seasons
SCORE_DISCOUNT = 0.995  # of the members' predictive scores
SCORE_TEMPER = 0.25  # one-step scores say only so much about the weeks ahead
LARGEST_SCORED_ERROR = 4.0  # in sd, so that no one step picks the winner

# The factors
REFERENCE_DISCOUNT = 0.99  # of the slow average that the level factor is measured against
RECENT_DISCOUNT = 0.97  # per step, of the sums that say whether a total is of use
REGULAR_SHARE = 0.85  # of steps with a sale, in a total that is of use
MOST_COUNTING_NOISE = 0.1  # as of 10 single units a step; beyond it a log total says little
MOST_SCALE = 0.3  # a total that swings more from step to step is a few items' doing
CHAIN_NOISE = 0.3  # of those two limits: the chain must be calmer, to speak for other stores
MOST_IMPUTED = 4.0  # times the known units; with more unknown demand there is no total
WEEKLY_VARIANCE = 0.04  # of typical weekday and calendar effects, to shrink a small store's by
WEEKLY_SHARE = 0.7  # of days with a sale; a log total knows nothing of the others
ORDINARY_SHOCK = 3.0  # in sd; a larger one may be one item's doing
CAPPED_SHARE = 0.89  # of a normal variance, that S finds when errors are capped at 2 sd
HANDOVER_DISCOUNT = 0.998  # per step, of a lost source's shock, slowly so that dispersion keeps up
ERROR_STEPS, LARGEST_KEPT_ERROR = 84, 3.0  # past errors, in sd, which correlate the factors' paths
UNSHARED_STEPS = 8.0  # beside those errors, a tenth of the variance is an aggregate's own

# Memory of earlier years and months
YEARS_KEPT, MONTHS_KEPT = 3, 12  # the median of three years ignores one freak
BROAD_DAYS = 14  # the reach of the smoothing that parts a broad season from sharp days
DRIFT_SIZE = 0.1  # a broad departure this small is as likely drift as a season
AGREEMENT = 2.5  # a departure has repeated if it is so many times what the years differ by
PAYDAY_AGREEMENT = 3.5  # in standard errors: high, as 31 days have a chance to pass it
MOST_UNCONFIRMED = 4.0  # times the year's mean departure; a lone freak week counts for no more

# Borrowing strength. Pooled blocks give the shares of their prior variance by which the series of
# one item differ, and the items of one group.
POOLED_BLOCKS = {
    "price": (0.05, 0.15),
    "rivals' price": (0.05, 0.15),
    "covariates": (0.05, 0.15),
    "last year": (0.05, 0.05),
}
LEVELS_DIFFER_BY = 0.12  # likewise for an item's level in a new store
LEANING_BLOCKS = ("week", "month")  # of M0, in which a store leans on the chain, as in its events
STORES_DIFFER_BY = (0.06, 0.3)  # in those: an sd, and another as a share of the effect

# An item's own pattern. Surprises are squared errors, in sd.
HABIT_LEVEL_DISCOUNT = 0.95  # of the level that its sales are held against
HABIT_DISCOUNT = 0.997  # of its weekdays, its noise and its outages: about a year
WEEKDAY_CHANCE = 11.0  # the χ² over seven weekdays that is put down to chance
NEW_PEAK, REPEATED_PEAK = 16.0, 6.0  # the surprise that makes a peak, and that confirms it
PEAK_GAP_DAYS, PEAK_LIFE_DAYS = 10, 400  # a peak has repeated if it comes again between these
PEAKS_KEPT = 6
ORDINARY_PRICE, ORDINARY_COVARIATE = 0.15, 0.3  # beyond these a step teaches no peak or season
SEASON_FLOOR = 0.15  # in quanta, added to a week's mean extra units before their log
SELLING_SCALE = 2.5  # from a week's share of selling days to the units of the other patterns
GROWTH_CHANCE = 0.7  # a slope is half believed at this squared error; most are noise
GROWTH_BINS = (5, 10, 20)  # weeks, or months, in each of four stretches that show steady growth
STEADY_GROWTH = 1.5  # it is half believed if each is so many times the noise above the last
FILTER_LAG_DAYS = 8  # by which the level trails such growth
SHARP_SHARE = 0.3  # how far last year's single weeks count beside its broad season

# Its start and dispersion, and its bulk orders. Discounts here are per sale.
TYPICAL_CHANCE_AT_MOST = 0.95  # a new item may sell less often than any old one
SUREST_START = 8.0  # the logit that a large first sale moves its chance of selling halfway to
FIRST_SALE_RANGE = (3.0, 10.0)  # it starts within 3 times its first sale; closer if that is over 10
FIRST_DISPERSION = (0.15, 20.0)  # the extra-Poisson variance on the log scale, and its precision
DISPERSION_DISCOUNT = 0.99
BULK_DISCOUNT = 0.997
RAREST_BULK = 0.002  # a smaller chance is left out
BULK_SPREAD = 0.25  # the sd of a coming order beyond that of past ones, as a share of its size

# Its silences
NEW_DAYS, DORMANT_DAYS = 28, 90  # of the statuses `new` and `dormant`
DELISTED_DAYS, DELISTED_CHANCE = 350, 1e-3  # a dormant series' chance of selling fades to this
OUTAGE_EVIDENCE = 7.0  # a silence is an outage once so many sales were missed
MOST_MISSED = 2.8  # of those in one day, since any item has an odd day without sales
RETURN_RATE, RETURN_DAYS = 4.0, 45.0  # after d days it ends at a daily rate of 4 / (45 + d)
RARE_OUTAGES = 0.005  # at half that rate if the rest of its group is out for this share of steps
BRIEF_DAYS = 12.0  # a silence much shorter than this may well end in any group
IN_SEASON = (0.15, 0.6)  # it is due back as its season adds so much of the days that it lacks
OFF_SEASON = (0.4, 0.85)  # it goes off sale as its season takes so much of its usual selling days
OUTAGE_PRIOR_STEPS = 200.0  # on fewer steps of theirs, that share is unknown
OWN_OUTAGE_DAYS = 100.0  # after so many, a series' own share counts as much as its group's
COMING_OUTAGES, OUTAGE_ONSET = 0.3, 0.96  # a seller's risk rises to so much of that, in some weeks
SHARED_OUTAGES = 1.2  # paths have an item out in all stores for this many times that share,
OUTAGE_DISCOUNT = 0.85  # which is reached within some weeks,
MOST_ZEROS_FROM_OUTAGES = 0.8  # but for no more than this part of a series' chance of no sale

# Prices, covariates and sizes
REFERENCE_PRICE_PACE = 0.004  # a price that has held for months is the usual one
LARGEST_LOG_PRICE = 1.0  # against that reference; larger changes count as this
ODD_LOG_PRICE = 2.5  # twelve times off is a typing error, and counts as no change,
ODD_PRICE_DAYS = 7  # until it is the reference that is wrong
SCALING_STEPS, SCALE_GROWTH = 20, 10.0  # a covariate's first changes set its scale, each by so much
COVARIATE_GROWTH, LARGEST_COVARIATE = 2.0, 1000.0  # times the largest so far; in its own scale
OFF_SHARE = 0.2  # a covariate that is 0 so often is off when not given; else at its recent mean
USUAL_VALUE_PACE = 0.03  # of that mean
USUAL_UNITS_PACE = 0.05  # of a series' average units, at which its unknown demand is imputed
SALE_SIZE_PACE = 0.1  # of its average sale, per sale
SPIKE_UNITS, SPIKE_SIZES = 20, 5  # in totals, a step counts for at most these units and sales
AGGREGATE_SALE = 50.0  # and a first sale for at most this, so that its unit does not matter
LARGEST_AGGREGATE_SALE = 200.0  # or a series that was launched small would come to be the total

# Weighed goods are counted in a quantum, a power of two, so that the same DCMM serves them.
QUANTA_PER_SALE = 256  # at least; then the Poisson DGLM with its dispersion is a gamma DGLM
SMALLEST_QUANTUM = 2.0**-20  # with any smaller one, totals would not add up exactly
QUANTUM_SLACK = 32  # how many times the sales may grow or shrink before it is chosen again
FRACTION_DISCOUNT = 0.98  # per sale, of the share of sales that are fractions
WEIGHED_SHARE, COUNTED_SHARE = 0.15, 0.03  # at which it becomes weighed, and counted again

# Open days
TRADE_DISCOUNT, WEEKDAY_DISCOUNT = 0.98, 0.95  # of a store's usual units; per week, of its habits
BUSY_UNITS = 20.0  # a step, on a regular share of steps: then one without sales is a closure
STRAY_SHARE, STRAY_FROM_UNITS = 0.02, 100.0  # a large closed store can still show a few units
SHUT_EVIDENCE = 9.0  # the log odds against so many silent weeks by chance
CLOSED_DOWN_DAYS = 28  # of silence, after which a store is forecast as 0
CLOSURE_YEARS = 4  # kept; a weekend can hide a date in two of them
CLOSURE_REPEAT_DAYS = 300  # that like days agree over: two years, also of a moving holiday
CLOSURE_OCCASIONS = 16  # kept of each event: more than a year of a monthly one
ROUTINE_WEEKS = 3  # in a row; Christmas Day and New Year's Day share a weekday
CLOSURE_MISSES = 2  # by which this year shows that it is not like the earlier ones

# Alerts and paths
ALERT_EVIDENCE = 7.0  # the log Bayes factor that raises an alert: odds of about 1,000 to 1
ITEM_OUTLIER_EVIDENCE = 10.0  # an item's spike or dip needs more, as items are many
ALERT_DAYS = 7  # an update reports on its last week
T_COPULA_DOF = 8.0
