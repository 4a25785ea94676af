"""A backtest's findings in a few plain sentences. Bad news and doubt come in the first."""

from typing import Any

_NAMES = {  # for days, and for longer steps
    "against": ("your forecast", "your forecast"),
    "weekday_quantiles": ("each weekday's recent median", "a recent median"),
    "seasonal_naive": ("a repeat of the week before", "a repeat of the year before"),
}
_POLICIES = {"rule": "a tuned rule of thumb", "against": "ordering from your forecast"}


def tell(findings: dict[str, Any]) -> list[str]:
    """The sentences for what `compare_forecasts` and `compare_policies` gave."""
    forecasts, replay, unit = findings["forecasts"], findings["replay"], findings["unit"]
    if not forecasts:
        return [
            "The history is too short to tell: nothing sold after the dates that were forecast."
        ]
    overall, rival = forecasts["overall"], _NAMES[forecasts["rival"]][unit != "day"]
    dearer = [
        _POLICIES[row["policy"]]
        for row in (replay["policies"][1:] if replay else ())
        if (row["ours_over"]["cost"][0] or 0) > 1
    ]
    verdict = _verdict(overall, rival)
    verdict += f"; its orders did worse than {' and '.join(dearer)}" * bool(dearer)
    (ours, theirs), (bias, their_bias) = overall["wape"], (own[0] for own in overall["bias"])
    dates = findings["dates"]
    sentences = [
        f"{verdict}.",
        f"Over {len(dates)} past date{'s' * (len(dates) > 1)}, its error (WAPE) for an item in a "
        f"store and a {unit} was {ours:.1%} of the units sold, against {theirs:.1%}"
        f"{_interval(overall['low'], overall['high'], 100, '+z.1f', ' points of difference')}.",
        f"In all it forecast {_too(bias)}, and the other {_too(their_bias)}.",
    ]
    losses = forecasts["losses"]
    for by in ("group", "store", "item"):
        if clear := [row for row in losses[by] if (row["low"] or 0) > 0 and row["name"] != "all"]:
            (own, other), name = clear[0]["wape"], clear[0]["name"]
            sentences.append(f"It lost most in the {by} {name!r}: {own:.1%} against {other:.1%}.")
            break
    if findings["may_flatter"]:
        sentences.append(
            "Your forecasts have no `as_of` and served every date, which may flatter them."
        )
    return sentences + (_of_replay(replay, unit) if replay else [])


def _verdict(overall: dict[str, Any], rival: str) -> str:
    difference, low, high = overall["difference"], overall["low"], overall["high"]
    if low is not None and (low > 0 or high < 0):
        return f"dlfm forecast {'worse' if low > 0 else 'better'} than {rival}"
    if difference == 0:
        return f"dlfm and {rival} had the same error"
    return (
        f"The history is too short to tell for sure, though dlfm forecast "
        f"{'worse' if difference > 0 else 'better'} than {rival}"
    )


def _of_replay(replay: dict[str, Any], unit: str) -> list[str]:
    ours, *others = replay["policies"]
    demand, sentences = max(ours["demand"], 1e-9), []
    for other in others:
        value, low, high = other["ours_over"]["cost"]
        cost = f"{ours['cost']:,.0f} against nothing for"
        if value is not None:
            cost = f"{value:.2f} times{_interval(low, high, 1, '.2f')} as much as"
        waste = f", and wasted {ours['wasted']:,.0f} against {other['wasted']:,.0f}"
        sentences.append(
            f"Played over {replay['nights']:,} {unit}s, its orders cost {cost} "
            f"{_POLICIES[other['policy']]}. They served {1 - ours['lost'] / demand:.1%} of demand "
            f"against {1 - other['lost'] / demand:.1%}, with {ours['stock']:,.0f} units in stock "
            f"against {other['stock']:,.0f}{waste * bool(ours['wasted'] + other['wasted'])}."
        )
    if replay["unknown"]:
        sentences.append(
            f"Where the history was out of stock or unknown, every policy met the usual demand: "
            f"{replay['unknown']:,.0f} units, or {replay['unknown'] / demand:.1%} of all."
        )
    return sentences


def _interval(low: float | None, high: float | None, times: int, form: str, what: str = "") -> str:
    if low is None or high is None:
        return " (too few dates and stores for an interval)"
    return f" (95% interval: {low * times:{form}} to {high * times:{form}}{what})"


def _too(bias: float) -> str:
    return f"{abs(bias):.1%} too {'much' if bias > 0 else 'little'}"
