"""The published tables, each declared once. Writing, checks and docs derive from these."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

TEXT, DATE, WHOLE, REAL = pa.string(), pa.date32(), pa.int32(), pa.float64()
TIMESTAMP = pa.timestamp("us")  # values that have a zone keep it


@dataclass(frozen=True)
class Column:
    """A column or, if it has a `pattern`, a family of columns whose names the settings decide."""

    name: str
    type: pa.DataType
    description: str
    nullable: bool = False
    pattern: str | None = None


@dataclass(frozen=True)
class Schema:
    """A published table: one row per `key`, then `values`."""

    name: str
    description: str
    key: tuple[Column, ...]
    values: tuple[Column, ...]

    @property
    def columns(self) -> tuple[Column, ...]:
        """The key's columns, then the values'."""
        return self.key + self.values

    def build(self, **data: Any) -> pa.Table:
        """A table from an array for each column and a {name: array} for each family.

        Dates are days since 1970. Raises ArithmeticError for a null or non-finite statistic.
        """
        fields, arrays = [], []
        for name, column, values in self._expand(data):
            about = {"description": column.description}
            arrays.append(_convert(values, column.type))
            fields.append(pa.field(name, arrays[-1].type, column.nullable, about))
            if not _is_sound(arrays[-1], column):
                raise ArithmeticError(f"{self.name}.{name} has a missing or infinite value")
        return pa.Table.from_arrays(arrays, schema=pa.schema(fields))

    def _expand(self, data: Mapping[str, Any]) -> Iterator[tuple[str, Column, Any]]:
        for column in self.columns:
            members = data[column.name] if column.pattern else {column.name: data[column.name]}
            yield from ((name, column, values) for name, values in members.items())


def _convert(values: Any, to: pa.DataType) -> pa.Array:
    array = values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)
    if array.type == to:
        return array
    if to == DATE and pa.types.is_integer(array.type):
        array = array.cast(WHOLE)
    return array.cast(pa.timestamp(to.unit, array.type.tz) if to == TIMESTAMP else to)


def _is_sound(array: pa.Array, column: Column) -> bool:
    if array.null_count and not column.nullable:
        return False
    if column.type != REAL:
        return True
    return bool(np.isfinite((array.drop_null() if array.null_count else array).to_numpy()).all())


def quantile_name(level: float) -> str:
    """The name of a quantile's column: `q` and three or more decimals, as in q005 or q9995."""
    return "q" + np.format_float_positional(level).removeprefix("0.").ljust(3, "0")


def quantile_level(name: str) -> float | None:
    """The level of a quantile's column, or None for any other column."""
    digits = name.removeprefix("q")
    is_quantile = name.startswith("q") and len(digits) >= 3 and digits.isdecimal()
    return float(f"0.{digits}") if is_quantile else None


def quantile_columns(levels: Sequence[float], values: np.ndarray) -> dict[str, np.ndarray]:
    """The `quantiles` family from values (..., Q)."""
    return {quantile_name(level): values[..., i].ravel() for i, level in enumerate(levels)}


STORE = Column("store", TEXT, "The store's id; `all` if the sales have no store column.")
ITEM = Column("item", TEXT, "The item's id.")
DAY = Column("date", DATE, "The date of the step that is forecast.")
HORIZON = Column("horizon", WHOLE, "Steps after the as-of date, from 1.")
DAYS = Column("days", WHOLE, "The window covers this many calendar days after the as-of step.")
STEPS = Column("steps", WHOLE, "The same in steps, as given to `--windows`.")
LEVEL = Column("level", TEXT, "The level as given to `--level`, such as `all` or `state,dept`.")
KEYS = Column("keys", TEXT, "One for each key of any level; null where summed over.", True, "keys…")
MEAN = Column("mean", REAL, "Expected units.")
SD = Column("sd", REAL, "Standard deviation of the units.")
QUANTILES = Column(
    "quantiles",
    REAL,
    "The fewest units that cover demand with this probability: `q025` is 2.5%.",
    pattern="q…",
)
REVENUE = Column(
    "revenue",
    REAL,
    "Expected revenue, at the planned or else the last prices; null if there is no price.",
    nullable=True,
)
P_ZERO = Column("p_zero", REAL, "Probability of no sale.")

FORECASTS = Schema(
    "forecasts",
    "Demand of each series in each step. Analytic, with no sampling noise.",
    (STORE, ITEM, DAY),
    (
        HORIZON,
        MEAN,
        SD,
        P_ZERO,
        QUANTILES,
        Column("model_mean", REAL, "The mean before any override."),
        REVENUE,
    ),
)
WINDOWS = Schema(
    "windows",
    "Lead-time demand: each series summed over the first steps, from the joint paths.",
    (STORE, ITEM, DAYS),
    (STEPS, MEAN, SD, QUANTILES, REVENUE),
)
TOTALS = Schema(
    "totals",
    "Each step's demand summed to each level, from the joint paths.",
    (LEVEL, KEYS, DAY),
    (HORIZON, MEAN, SD, QUANTILES, REVENUE),
)
TOTAL_WINDOWS = Schema(
    "total_windows",
    "Demand summed to each level and over the first steps, from the joint paths.",
    (LEVEL, KEYS, DAYS),
    (STEPS, MEAN, SD, QUANTILES, REVENUE),
)
SERIES = Schema(
    "series",
    "What the model has learned about each series.",
    (STORE, ITEM),
    (
        Column("group", TEXT, "The group whose factors it follows; `all` without `--group`."),
        Column("status", TEXT, "`ok`, `new`, `dormant`, `unlisted` or `restarted`."),
        Column("first_sale", DATE, "The first step with a sale; null if there is none.", True),
        Column("last_sale", DATE, "The latest step with a sale; null if there is none.", True),
        Column(
            "coefficients",
            REAL,
            "Of the units beyond a step's first, on the log scale: `price_elasticity`, "
            "`<covariate>_effect` and `<factor>_loading`, each with its standard deviation as "
            "`<name>_sd`; and `dispersion`, the extra-Poisson variance.",
            pattern="coefficients…",
        ),
    ),
)
FACTORS = Schema(
    "factors",
    "Forecasts of the latent factors that a store's items share, on the log scale.",
    (
        STORE,
        Column("group", TEXT, "The item group; `all` without `--group`."),
        DAY,
        Column("factor", TEXT, "`level`, `weekly`, `calendar` or `shock`."),
    ),
    (
        Column("mean", REAL, "The factor's expected value."),
        Column("sd", REAL, "The factor's standard deviation."),
    ),
)
ALERTS = Schema(
    "alerts",
    "The last seven days, or the last week or month, where sales departed from their forecast.",
    (
        STORE,
        Column("item", TEXT, "The item's id; null for a store's or a group's own alert.", True),
        Column("group", TEXT, "The item group; null for an alert on the whole store.", True),
        Column("date", DATE, "The date of the step."),
    ),
    (
        Column(
            "kind",
            TEXT,
            "`spike`, `dip`, `shift_up`, `shift_down`, `stopped`, `empty_shelf`, `no_data` or "
            "`partial_day`.",
        ),
        Column("log_bayes_factor", REAL, "The monitor's evidence, as a log Bayes factor."),
        Column("observed", REAL, "Units sold."),
        Column("expected", REAL, "Units that were forecast."),
        Column("units_at_stake", REAL, "The absolute difference of observed and expected."),
        Column("rank", WHOLE, "1 for the most units at stake in the chain, then 2, and so on."),
        Column(
            "first_raised",
            DATE,
            "The as-of date that first raises it, if sales come on time. Where an alert recurs "
            "step after step, the first of those in this table.",
        ),
        Column("lasted_until", DATE, "The last step on which it was still so."),
        Column("units_in_all", REAL, "The units at stake in all the steps that it has lasted."),
        Column("revenue_in_all", REAL, "Those at the last price; null without one.", True),
    ),
)
PATHS = Schema(
    "paths",
    "The joint sample paths, written with `--save-paths`.",
    (STORE, ITEM, DAY),
    (
        Column("samples", pa.list_(WHOLE), "Position s is one scenario in every row."),
        Column(
            "scale",
            REAL,
            "Units are `samples` times this. It is 1 unless the series is weighed, or a sample "
            "is beyond int32.",
        ),
    ),
)
SCORES = Schema(
    "scores",
    "How this date's forecasts did against what then sold, written by `dlfm score`.",
    (
        Column("level", TEXT, "A level of totals, or `store,item` for the series."),
        Column("horizon", WHOLE, "The step ahead; for a window or all steps together, the last."),
        Column("metric", TEXT, "Such as `pinball`, `window_bias` or `rmsse_seasonal_naive`."),
    ),
    (Column("value", REAL, "The score. One that is not defined has no row."),),
)
SERIES_SCORES = Schema(
    "series_scores",
    "How each series' forecasts did over the steps with an outcome, written by `dlfm score`.",
    (STORE, ITEM),
    (
        Column("outcomes", WHOLE, "The steps scored: those on sale, with known demand."),
        Column("units", REAL, "Units sold in them."),
        Column("error", REAL, "Units forecast less units sold."),
        Column("bias", REAL, "The error over the units; null if nothing sold.", True),
        Column("wape", REAL, "The median's absolute errors over the units; null likewise.", True),
        Column("pinball", REAL, "Scaled pinball loss; null if the past never changed.", True),
        Column("rmsse", REAL, "Root mean squared scaled error; null likewise.", True),
        Column(
            "coverage",
            REAL,
            "The share of outcomes in each central interval, ends included: `coverage_95`.",
            pattern="coverage_…",
        ),
        Column("override_outcomes", WHOLE, "The steps scored that had an override."),
        Column(
            "override_gain",
            REAL,
            "In those, the absolute errors of `model_mean` less those of `mean`, in units. "
            "Positive if the overrides helped; null without any.",
            True,
        ),
    ),
)
ORDERS = Schema(
    "orders",
    "Tonight's order for each series with a row in `--stock`, from the joint paths. Its *cover* is "
    "the steps from its arrival until the next order's.",
    (STORE, ITEM),
    (
        Column("quantity", REAL, "Units to order: whole packs, and 0 or at least `min_order`."),
        Column("arrives", DATE, "The step at whose start the order is on the shelf."),
        Column("p_stockout", REAL, "The chance of any lost sale in the cover."),
        Column("expected_lost", REAL, "Expected units of demand lost in the cover."),
        Column("expected_left", REAL, "Expected units that are still good when the cover ends."),
        Column("expected_lost_before", REAL, "Expected units lost before the order arrives."),
        Column(
            "lost_revenue",
            REAL,
            "Both expected losses, at the price of the step of arrival; 0 without a price.",
        ),
        Column("on_hand", REAL, "Units on the shelf that can be sold: not expired or reserved."),
        Column("packs", REAL, "The quantity in packs; in units if there is no `pack`."),
        Column("value", REAL, "The quantity at that same price; null without a price.", True),
        Column("expected_waste", REAL, "Expected units of this order that expire unsold."),
        Column("p_stockout_before", REAL, "The chance of any lost sale before the order arrives."),
        Column("last_stocked", DATE, "The last as-of date with any stock on the shelf.", True),
    ),
)
OVERRIDES = Schema(
    "overrides",
    "The steps of each series that `--overrides` scaled.",
    (STORE, ITEM, DAY),
    (
        Column("factor", REAL, "What the model's forecast was multiplied by."),
        Column("reason", TEXT, "The override's reason, as given.", True),
        Column("units", REAL, "The units that it asked for, if it gave no factor.", True),
    ),
)

REPLAY = Schema(
    "replay",
    "What each policy's orders led to over a backtest, published with its last date.",
    (Column("policy", TEXT, "`dlfm`, `rule` or `against`."), STORE, ITEM),
    (
        Column("demand", REAL, "Units wanted: those that sold, and those of `unknown`."),
        Column("sold", REAL, "Units that the policy's shelf could serve."),
        Column("lost", REAL, "The rest of the demand."),
        Column("wasted", REAL, "Units that expired."),
        Column("mean_stock", REAL, "Units unsold at the end of a step, on average."),
        Column("cost", REAL, "Of holding, lost sales and waste, over all the steps."),
        Column("received", REAL, "The first stock and all deliveries: sold, wasted or left."),
        Column("left", REAL, "Units on the shelf at the end."),
        Column("unknown", REAL, "The usual units that stand in where demand is not known."),
    ),
)

SCORE_TABLES = (SCORES, SERIES_SCORES, REPLAY)
RETAIL_TABLES = (
    FORECASTS,
    WINDOWS,
    TOTALS,
    TOTAL_WINDOWS,
    SERIES,
    FACTORS,
    ALERTS,
    PATHS,
    ORDERS,
    OVERRIDES,
)

TIME = Column(
    "time",
    TIMESTAMP,
    "When the step starts: in UTC for steps up to an hour of flows with a zone, else local time.",
)
NODE = Column("node", TEXT, "The node's id.")
FLOW_VALUES = (
    Column("count", pa.int64(), "The trips that were then made; null if unknown.", True),
    Column("mean", REAL, "Expected trips, from the earlier steps alone."),
    Column(
        "quantiles",
        REAL,
        "The count is at most this with this probability: `q025` is 2.5%.",
        pattern="q…",
    ),
)

FLOW_FORECASTS = Schema(
    "flow_forecasts",
    "One-step forecasts of each pair, from its first row on. Analytic, with no sampling noise.",
    (
        Column("origin", TEXT, "The node that the trips leave."),
        Column("destination", TEXT, "The node that they reach."),
        TIME,
    ),
    FLOW_VALUES,
)
FLOW_TOTALS = Schema(
    "flow_totals",
    "One-step forecasts of each node's inflow and outflow, from joint samples of its flows.",
    (NODE, Column("direction", TEXT, "`in` or `out`."), TIME),
    FLOW_VALUES,
)
FLOW_SCORES = Schema(
    "flow_scores",
    "The one-step log predictive density of the flows into each node.",
    (NODE, TIME),
    (
        Column("flows", WHOLE, "The flows scored: those with a known count and an earlier trip."),
        Column("log_density_joint", REAL, "Under the latent factor model and its copula."),
        Column("log_density_decoupled", REAL, "Under independent DGLMs with matched settings."),
    ),
)
FLOW_ALERTS = Schema(
    "flow_alerts",
    "Steps at which a node, a pair or the whole network (no ids) departed from its forecast.",
    (
        Column("node", TEXT, "The node's id, for an alert on its inflow or outflow.", True),
        Column("direction", TEXT, "`in` or `out`, for an alert on a node.", True),
        Column("origin", TEXT, "The origin's id, for an alert on a pair.", True),
        Column("destination", TEXT, "The destination's id, for an alert on a pair.", True),
        TIME,
    ),
    (
        Column("kind", TEXT, "`spike`, `dip`, `shift_up`, `shift_down` or `new`."),
        Column("log_bayes_factor", REAL, "The monitor's evidence, as a log Bayes factor."),
        Column("observed", REAL, "Trips made."),
        Column("expected", REAL, "Trips expected, given what the scale above did in this step."),
        Column("units_at_stake", REAL, "The absolute difference of observed and expected."),
        Column("rank", WHOLE, "1 for the most units at stake in the partition, then 2, and so on."),
    ),
)

NETWORK_TABLES = (FLOW_FORECASTS, FLOW_TOTALS, FLOW_SCORES, FLOW_ALERTS)
TABLES = {table.name: table for table in (*RETAIL_TABLES, *SCORE_TABLES, *NETWORK_TABLES)}
