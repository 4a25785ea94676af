"""Orders for one series, and a shelf that is played unit by unit to check them."""

import numpy as np

from dlfm.decisions import BATCH, choose_orders, new_terms, plan_deliveries


def order_for(demand, batches, weekday=0, is_open=True, **given):
    """The order for paths (H, S), given (arrives, expires, units) of each batch."""
    terms = new_terms(1, **given)
    calendar = plan_deliveries(terms, np.broadcast_to(is_open, (1, len(demand))), weekday)
    stock = np.array([(0, *batch) for batch in batches], BATCH)
    return choose_orders(np.asarray(demand)[None], stock, terms, calendar)[0]


def play_units(path, batches):
    """One path's lost sales and closing stock by step, and each batch's waste."""
    units = sorted((e, a, b) for b, (a, e, count) in enumerate(batches) for _ in range(int(count)))
    lost, closing, wasted = [], [], np.zeros(len(batches))
    for step, wanted in enumerate(path):
        sold = [unit for unit in units if unit[1] <= step <= unit[0]][: int(wanted)]
        for unit in sold:
            units.remove(unit)
        lost.append(wanted - len(sold))
        closing.append([expires for expires, arrives, _ in units if arrives <= step <= expires])
        np.add.at(wasted, [batch for expires, _, batch in units if expires == step], 1)
    return np.array(lost), closing, wasted
