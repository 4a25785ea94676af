"""The default model's numbers, as one frozen record. `docs/model.md` says how they fit together.

Discounts, rates and drifts are per day unless they say otherwise, and `Period` converts them.
Effects are on the log scale. `benchmarks/defaults.py` tries other values.
"""

from typing import NamedTuple


class Parameters(NamedTuple):
    """The numbers of the model. All are floats, so that kernels can take the record as it is."""

    memory: float = 0.997  # of noise, scores, bulk orders and outages: they change over a year

    # What is expected of a step
    level_drift: float = 0.004  # a variance; the more a series sells, the sooner its level follows,
    series_discount: float = 0.85  # but no sooner than this, or it would follow the weekdays
    total_discount: float = 0.92  # likewise for a total, whose events last longer
    surprise: float = 3.0  # in sd; what lies beyond counts only when it comes again

    # Effects; `keys.py` has each key's own three numbers
    large_effect: float = 1.2  # the sd of the rare large ones, which multiply sales
    series_share: float = 0.3  # of a total's small effects: a series has its group's already
    shared_noise: float = 0.07  # the sd of what an item's stores get wrong together on one step
    rest_odds: float = -2.0  # the log odds that an event sells as the most unusual weekday does
    promotion: float = 0.15  # the price cut that may be followed by a dip

    # Seasons
    seasonal_chance: float = 0.2  # that a series' years are alike at all
    yearly_drift: float = 0.05  # the sd of what one year shows by chance
    sharp_share: float = 0.3  # of last year's single weeks, beside its broad season
    last_year: float = 0.6  # the share of a total's unconfirmed season that is expected again

    # Regimes, until the group has shown its own rates
    outage_rate: float = 0.001  # so that about seven missed sales make an outage
    return_rate: float = 0.05  # most outages end within a month
    delisting_rate: float = 0.02  # of a series that is out
    relisting_rate: float = 0.0015  # a few come back even so
    group_transitions: float = 0.5  # the rates above count for so many, beside a group's own,
    series_transitions: float = 4.0  # and the group's for so many beside a series'
    comeback: float = 0.9  # the chance that one which twice began on the same date does so again
    coming_outages: float = 0.1  # of new ones; the DGLM has seen their first days, and has the rest
    odd_zero: float = 0.06  # any series has an odd day without sales
    slowest_rate: float = 0.012  # sales a day; a longer silence is a sign of delisting in any
    closure_rate: float = 0.002  # of a freak closure, or a missing file, in a store
    reopening_rate: float = 0.15  # of a store that has been shut for some days
    exception: float = 0.01  # the chance that a store opens on a day when it is usually shut
    stray_share: float = 0.02  # of its usual units, which a shut store may still show

    # Trends
    slope: float = 0.006  # its sd: growth of half a percent a day is ordinary,
    slope_discount: float = 0.998  # and it lasts for a year or so
    trend_odds: float = -1.0  # the log odds that a series has a slope, and does not just drift
    ordinary_drift: float = 0.0003  # the middle one of three paces, each some 20 times the last
    launch_days: float = 120.0  # over which a new item settles

    # M0
    total_drift: float = 0.0015  # of its level, in units of S: the middle one of three paces
    first_scale: float = 0.02  # S starts at an sd of 14%
    score_temper: float = 0.25  # one-step scores say only so much about the weeks ahead
    reference_discount: float = 0.99  # of the slow average that the level factor is measured by
    recent_discount: float = 0.97  # per step, of the sums that say whether a total is of use:
    regular_share: float = 0.85  # it sells on this share of steps,
    most_counting_noise: float = 0.1  # at least as evenly as 10 single units would,
    most_scale: float = 0.3  # and has at most this S; more is a few items' doing
    chain_noise: float = 0.3  # of those two limits: the chain must be calmer, to speak for others
    most_imputed: float = 4.0  # times the known units; with more unknown demand there is no total
    spike_units: float = 20.0  # in a total, a series counts for at most so many units
    spike_sizes: float = 5.0  # and so many usual sales, so that one order does not move the rest

    # The DCMM
    persistence: float = 0.985  # of what passes: stock-outs and fashions last for weeks
    sale_short_term: float = 0.8  # its variance on the logit, for a frequent seller
    extra_short_term: float = 0.45  # and on the log rate, in units of the dispersion
    coefficient_discount: float = 0.9995  # responses and loadings change over years
    elasticity: float = -1.0  # the prior mean; a logit's is half of it
    price_variance: float = 0.5  # around that
    covariate_variance: float = 0.15  # of the effect of a covariate's usual change
    logit_loading: float = 1.5  # a logit moves further than a log rate does
    first_dispersion: float = 0.15  # the extra-Poisson variance of a new series
    dispersion_discount: float = 0.99  # per sale
    tilt: float = 0.7  # of the rise that drift gives a mean; only slow sellers really pick up
    pace_rate: float = 0.03  # how fast a series learns the size of its short-term noise
    reference_price_pace: float = 0.004  # a price that has held for months is the usual one
    usual_pace: float = 0.05  # of a series' average units, at which unknown demand is imputed

    # Borrowing strength, in shares of a prior's variance
    stores_differ: float = 0.05  # in one item's response
    items_differ: float = 0.15  # within a group
    levels_differ: float = 0.12  # in an item's level in a new store

    # Alerts and paths
    alert_evidence: float = 7.0  # the log Bayes factor that raises an alert: 1,000 to 1
    bulk_spread: float = 0.25  # the sd of a coming bulk order beyond past ones, by its size
    shared_outages: float = 1.2  # times its group's share of outages, an item is out everywhere
