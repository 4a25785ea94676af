"""Pooled priors for a series' own effects and for the rates of its regimes.

An effect is shrunk towards its item's in other stores, and that towards its group's other items'.
What a group does in one store is M0's to find.
"""

import numpy as np

from dlfm.retail import regimes
from dlfm.retail.effects import HELD, posterior
from dlfm.retail.item.own_patterns import BY_KIND, BY_STEP, Priors
from dlfm.retail.keys import DISCOUNT, KEYS, dated_kinds, first_kinds, key_numbers
from dlfm.retail.patterns import levels
from dlfm.retail.pooling.sums import Sums
from dlfm.retail.spec import Spec

_QUIET_OUTAGES = 2.0  # a group's share of outages starts from none, where so many were due


def evidence(spec: Spec, items: np.ndarray, as_of: int, event: np.ndarray) -> Sums:
    """Each series' transitions, and the sums of the kinds that matter to the steps ahead."""
    names, sums, starts = spec.item_keys, items["kinds"][..., :HELD], first_kinds(spec.item_keys)
    terms = {("regimes", "transitions"): _transitions(items)}
    dated = dated_kinds(spec.period, names, range(as_of + 1, as_of + 1 + len(event)))
    for column, name in enumerate(names):
        if name == "event":
            own = sums[np.arange(len(items)), starts[name] + event.astype(int)]
            terms[name, "sold"], terms[name, "expected"] = own.transpose(2, 0, 1) * (event >= 0)
        elif name in (*BY_KIND, *BY_STEP):
            kinds = (
                dated[:, column] if name in BY_STEP else starts[name] + np.arange(KEYS[name].kinds)
            )
            terms[name, "sold"], terms[name, "expected"] = (
                x[:, kinds].T for x in np.moveaxis(sums, 2, 0)
            )
    for what in ("sold", "expected") * ("date" in names):
        terms["date", what] = terms["date", what] * (event < 0)  # or both would find the same peak
    return terms


def borrow(spec: Spec, items: np.ndarray, item: Sums, group: Sums) -> tuple[Priors, np.ndarray]:
    """The priors, from the sums over the rest of each series' item and over the other items.

    Also gives the share of steps (N,) that those have spent in outages.
    """
    p, effects = spec.parameters, {}
    for name, key in zip(spec.item_keys, key_numbers(spec.item_keys, p.series_share), strict=True):
        if (name, "sold") in item:
            effects[name] = np.zeros(item[name, "sold"].shape)
            for level in (group, item):
                sums = np.stack([level[name, "sold"], level[name, "expected"]], axis=1).clip(0)
                # Series err together, so no number of them makes up for few sightings.
                sums /= 1 + sums[:, 1:] * p.shared_noise**2 * (1 - key[DISCOUNT]) / (
                    1 - KEYS["date"].discount
                )
                effects[name] = posterior(p, key, sums, effects[name])[0]
    rates = Priors.usual(spec, len(items)).rates
    others = (item["regimes", "transitions"] + group["regimes", "transitions"]).clip(0)
    (seen, due), (own_seen, own_due) = np.split(others, 2), np.split(_transitions(items), 2)
    times = (seen + p.group_transitions) / (due + p.group_transitions)
    share = rates[0] * seen[0] / (due[0] + _QUIET_OUTAGES) / (rates[1] * times[1] + rates[3])
    prior = p.series_transitions
    rates[:3] *= times * (own_seen + prior) / (own_due * times + prior)
    rates[0] *= spec.period.pace(p.coming_outages)
    return Priors(effects, rates.clip(0, 0.9)), share


def _transitions(items: np.ndarray) -> np.ndarray:
    return items["running"][:, levels.TRANSITIONS :][:, : regimes.COUNTS].T.astype(float)
