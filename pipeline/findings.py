"""Findings: the warnings of a run, each with a stable code, a count, an example and a remedy.

A code is part of the public surface, since users name it in `--accept`. Add codes, but never
rename one. The table in docs/warnings.md is generated from `KINDS`.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self

from pipeline.errors import StrictStop


class Kind(NamedTuple):
    """What the findings of one code mean, and what to do about them."""

    meaning: str
    remedy: str  # worded to follow a semicolon
    is_about_input: bool = True  # only these stop a run under --strict


KINDS = {
    # Tonight's input against what the state expects
    "ids-respelled": Kind(
        "A new store or item differs from a known one only in case, width, accents, spacing or "
        "leading zeros.",
        "if they are one, correct the file; if it was published, `dlfm rollback` first",
    ),
    "ids-replaced": Kind(
        "Most stores or items are new, and most known ones have no rows.",
        "if the ids are now written differently, give the whole history with --refit",
    ),
    "store-volume": Kind(
        "A store's sales are far from their forecast.",
        "look for doubled or missing lines, and deliver those dates again",
    ),
    "store-silent": Kind(
        "A busy store has no sales on the as-of date.",
        "deliver its rows, or add a `closed` event",
    ),
    "dates-missing": Kind(
        "No store has a row on a date when the chain usually trades.",
        "deliver those dates, or add `closed` events",
    ),
    "counts-lowered": Kind(
        "The delivery replaced known units with fewer.",
        "if these are further lines of those dates, `dlfm rollback` and give them with --add",
    ),
    "added-before": Kind(
        "`--add` was given the same rows as before, and did not add them again.",
        "nothing needs doing, unless you meant another file",
    ),
    "price-level": Kind(
        "Prices in the sales or the plan are several times above or below the usual ones.",
        "check their unit and their decimal mark",
    ),
    "price-cut-held": Kind(
        "The sales end on a deep price cut, and no plan says when it ends.",
        "give a --plan with the prices ahead",
    ),
    "plan-dropped": Kind(
        "Last night's plan covered dates ahead in a store, and tonight's does not.",
        "give the whole plan every night",
    ),
    "forecast-jump": Kind(
        "The forecast is far from last night's for the same dates.",
        "check those series' sales and plan; `dlfm rollback` restores last night's forecast",
    ),
    # The history and the state
    "history-short": Kind(
        "The models have learned from only a few steps.",
        "give the whole history, or the --out that has the saved state",
    ),
    "history-lost": Kind(
        "`--refit` replaced a state that had learned from earlier dates.",
        "if that was a mistake, `dlfm rollback` restores it, unless --keep-states is 0",
    ),
    "state-set-back": Kind(
        "`--refit` replaced a state of a later date.",
        "give the next run the sales since then",
    ),
    "history-incomplete": Kind(
        "The sales span the whole history but lack some of what the state knows, which was kept.",
        "to drop them, add --refit",
    ),
    "step-changed": Kind(
        "`--refit` forecasts in other steps than those of the dates that stay published.",
        "read the earlier dates apart, or `dlfm rollback` and give another --out",
    ),
    "sales-empty": Kind(
        "The sales have no rows up to the as-of date.", "check the export and --as-of"
    ),
    "items-regrouped": Kind(
        "Items have a new `--group`, and still follow the old one's factors.",
        "give the whole history once",
    ),
    "replaced-late": Kind(
        "An item was learned on its own before `replaces` named its forerunner.",
        "give the whole history once",
    ),
    "holidays-renamed": Kind(
        "A state of the first release has learned holidays under names that `--country` no longer "
        "gives.",
        "give the whole history with --refit to learn their effects again",
    ),
    "series-restarted": Kind(
        "A series broke down numerically, and began again from its prior.",
        "look for extreme units, prices or covariates in it",
        is_about_input=False,
    ),
    "correction-failed": Kind(
        "The correction could not be fitted again, so its last fit was used.",
        "the next run tries again; if it keeps failing, report it",
        is_about_input=False,
    ),
    # The input by itself
    "input-assumed": Kind(
        "The reader had to assume something about a file, or left part of it out.",
        "`dlfm check` shows how the files are read",
    ),
    "column-unused": Kind(
        "A table other than the sales has a column that is not used and may matter, such as dates "
        "on which its rows end, `StoreKey` where it has no `store`, or any in the stock.",
        "if they are the same, rename it",
    ),
    "status-unused": Kind(
        "Rows have a status such as `Cancelled` in a column that is not used.",
        "leave them out with --where, or dismiss the column with --column NAME=",
    ),
    "units-mixed": Kind(
        "An item's rows are in several units of measure or currencies.",
        "convert them to one, or dismiss the column with --column NAME=",
    ),
    "price-is-total": Kind(
        "An item's prices rise in step with the units, as a line's total does.",
        "read the column with --column revenue=NAME",
    ),
    "ids-total": Kind(
        "A new store or item is called `Total` or the like, and is forecast like any other.",
        "if its rows are sums of others, remove them; if it was published, `dlfm rollback` first",
    ),
    "rows-repeated": Kind(
        "Nearly every row has an exact twin, and they were added up.",
        "if they are duplicates, remove them",
    ),
    "files-overlap": Kind(
        "Several files have rows for the same series and date, which were added up.",
        "to replace rows, leave the earlier file out or deliver the new one on its own",
    ),
    "units-negative": Kind(
        "More counts are negative than positive, and those count as 0.",
        "if sales are written as negative, change their sign",
    ),
    "units-rounded": Kind(
        "A series of whole units has a few fractions.", "correct those rows, if they are mistakes"
    ),
    "step-assumed": Kind(
        "The rows were taken as whole weeks or months, but may be single days.",
        "settle it with --step",
    ),
    "step-partial": Kind(
        "Rows that cover only part of a week or month were left out.",
        "deliver that step when it is over",
    ),
    "attribute-missing": Kind(
        "Stores or items lack an attribute that `--group` or `--level` names.",
        "add them to --items or --stores",
    ),
    "attribute-varies": Kind(
        "A store or item has several values of an attribute in the sales.",
        "settle it in --items or --stores",
    ),
    "ids-unsold": Kind(
        "The plan, the events or `replaces` name stores or items that have no sales.",
        "unless they are new, correct their spelling",
    ),
    "plan-short": Kind(
        "The plan is absent or ends before the horizon does, so prices and covariates are assumed.",
        "give a --plan that covers the horizon",
    ),
    "value-unseen": Kind(
        "The plan gives a text covariate a value that the sales have never had.",
        "unless it is new, correct its spelling; if it is, plan it as the most like one",
    ),
    "plan-conflict": Kind(
        "Plan rows of one series and date differ, and were averaged.", "keep one row for each"
    ),
    # Stock, overrides and scenarios
    "ids-unknown": Kind(
        "The stock or the overrides name series that have no forecast.",
        "write their ids as the sales do",
    ),
    "stock-missing": Kind(
        "Series have no units in the stock table, and so get no order.",
        "to order them, give them a row, with 0 if they have none",
    ),
    "stock-negative": Kind("Negative stock was taken as none.", "count those shelves again"),
    "stock-overdue": Kind(
        "An arrival is dated in the past, and was expected in the next step.",
        "remove the row if it has come or was cancelled, or give its new date",
    ),
    "stock-repeated": Kind(
        "A series has several rows of stock on the shelf, which were added up.",
        "give only the latest count, and give what is on order its date in `arrives`",
    ),
    "stock-shared": Kind(
        "Stock rows without a store were taken for each of several stores.",
        "if they are not each store's, add a column `store`",
    ),
    "stock-mid-step": Kind(
        "Daily sales are summed, and end within a week or month whose start the stock stands for.",
        "give the stock of that date, with what has come since as arrivals",
    ),
    "stock-stale": Kind(
        "A count is older than the sales that a series remembers.", "count those shelves again"
    ),
    "stock-unchanged": Kind(
        "The stock table is the same as on an earlier night, so its orders would be placed twice.",
        "give tonight's stock, with what is on order",
    ),
    "stock-dropped": Kind(
        "Only last night had stock, so tonight has no orders. `--strict` lets it pass.",
        "give it on every night that you order",
        is_about_input=False,
    ),
    "table-dropped": Kind(
        "Only last night had overrides that still hold, or items with terms or `like`.",
        "give it every night, since it is not remembered",
    ),
    "order-unusual": Kind(
        "The chain's order is far from the demand of its covers, and from that of recent nights.",
        "check the stock's units, and that it has what is on order",
    ),
    "shelf-life-short": Kind(
        "A delivery expires before the next one comes. The order serves the steps that it can.",
        "check the shelf life, or have more deliveries",
    ),
    "horizon-short": Kind(
        "A closure puts the next delivery beyond the horizon, so the order may be too small.",
        "give a longer --horizon",
    ),
    "lead-time-assumed": Kind(
        "Series have no lead time, and were given one step.",
        "give --lead-time, or a column `lead_time`",
    ),
    "samples-too-few": Kind(
        "A service level allows fewer stock-outs than one in all the paths.", "raise --samples"
    ),
    "overrides-overlap": Kind(
        "A store's own override replaced one for all stores.",
        "if both should count, give that store their product",
    ),
    "overrides-inherited": Kind(
        "An override names an item that has been replaced, and now scales its heir.",
        "give it the heir's id, or remove it",
    ),
    "price-unseen": Kind(
        "A scenario's price is beyond any that the item or its group has had.",
        "take its effect as a guess",
    ),
    # Scoring
    "scores-left-out": Kind(
        "`score`: forecasts have no sales to match, or their totals are now grouped otherwise.",
        "give the sales, --items and --stores that they were forecast with",
    ),
    "scores-other-step": Kind(
        "`score`: earlier dates were forecast in another step than the latest.",
        "score them apart, with --to",
    ),
    "scores-unscaled": Kind(
        "`score`: the sales start too late for sound scales and baselines.",
        "give the year before the first as-of date too",
    ),
    "against-undated": Kind(
        "The forecasts of `--against` have no `as_of`, so each was used for every date.",
        "if they were made later than that, this flatters them; add a column `as_of`",
        is_about_input=False,
    ),
    "against-step": Kind(
        "The forecasts of `--against` are a week or more apart, and were taken as single days.",
        "if they are of weeks or months, forecast with that --step",
    ),
    # Networks
    "flows-revised": Kind(
        "Network: counts of published steps changed, and those steps were published again.",
        "read those steps again downstream",
    ),
    "flows-lowered": Kind(
        "Network: counts are lower than the saved ones, which were kept.",
        "to add late trips, give them together with the other trips of their steps",
    ),
    "flows-paused": Kind(
        "Network: a day or more has no rows, which was taken as no trips.",
        "if rows are missing, deliver them",
    ),
    "flows-too-late": Kind(
        "Network: rows from before the saved steps differ from what was learned.",
        "give the whole history with --refit to learn from them",
    ),
}


class Finding(str):
    """A warning. It is its own text, "what was found; remedy [code]", so it prints as it is.

    `what` states the `count` and the `example` in words; the attributes repeat them for programs.
    """

    code: str
    what: str
    number: int  # of the rows, series or stores concerned; `count` is taken by `str`
    example: str | None
    remedy: str  # its kind's, unless it can be more exact

    def __new__(
        cls, code: str, what: str, number: int = 1, example: object = None, remedy: str = ""
    ) -> Self:
        remedy = remedy or KINDS[code].remedy
        self = super().__new__(cls, f"{what}; {remedy} [{code}]")
        self.code, self.what, self.number, self.remedy = code, what, int(number), remedy
        self.example = None if example is None else str(example)
        return self

    def __getnewargs__(self) -> tuple[str, str, int, str | None, str]:  # type: ignore[override]
        return self.code, self.what, self.number, self.example, self.remedy

    def for_record(self) -> dict[str, Any]:
        """The finding as JSON values, for the commit record."""
        return {
            "code": self.code,
            "count": self.number,
            "example": self.example,
            "message": self.what,
            "remedy": self.remedy,
        }


class Routine(str):
    """A note of the reader's on an ordinary repair, which is no reason to warn."""


def counted(notes: Mapping[str, int]) -> tuple[list[str], list[str]]:
    """The notes and the warnings among what the reader counted, each worded to follow its count.

    What is neither `Routine` nor a `Finding` with a code of its own is `input-assumed`.
    """
    routine: list[str] = []
    warnings: list[str] = []
    for note, number in notes.items():
        if isinstance(note, Routine):
            routine.append(f"{number:,} {note}")
        else:
            found = note if isinstance(note, Finding) else Finding("input-assumed", note)
            what = f"{number:,} {found.what}"
            warnings.append(Finding(found.code, what, number, found.example, found.remedy))
    return routine, warnings


def for_record(warnings: Iterable[str]) -> dict[str, list[Any]]:
    """A commit record's `warnings`, which are text, and its `findings`, which have their parts."""
    warnings = list(warnings)
    findings = [found.for_record() for found in warnings if isinstance(found, Finding)]
    return {"warnings": [str(found) for found in warnings], "findings": findings}


def refuse_unaccepted(warnings: Iterable[str], accepted: Collection[str]) -> None:
    """What `--strict` does: raise InputError for warnings on the input, unless accepted."""
    stopping = [
        found
        for found in warnings
        if not isinstance(found, Finding)
        or (KINDS[found.code].is_about_input and found.code not in accepted)
    ]
    if stopping:
        codes = dict.fromkeys(found.code for found in stopping if isinstance(found, Finding))
        raise StrictStop(
            "--strict stopped the run, and nothing was changed:\n"
            + "".join(f"  {found}\n" for found in stopping)
            + f"Correct the input, or go on with --accept {','.join(codes)}."
        )
