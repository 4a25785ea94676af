"""The recursive simulation that the copula replaces (section 2.1).

Each sample is a series of its own to the filter.
"""

from functools import partial

import numpy as np

from dlfm.kernels.filtering import run_filter
from dlfm.kernels.forecasting import forecast_predictor
from dlfm.kernels.jit import plain
from dlfm.kernels.records import DOF, SCALE, Design, State
from dlfm.models.baskets import TALLIED, draw_tallied
from dlfm.models.outlook import Outlook
from dlfm.models.parts import Moments
from dlfm.models.structure import at_step, with_sampled_factors
from dlfm.models.updating import repeated


def simulate(outlook: Outlook, samples: int, seed: int, recursive: bool) -> np.ndarray:
    """Draws (N, H, samples) from conjugate forecasts, each given its own draw of the factors.

    If `recursive`, each step learns from the one before, as if that draw had been observed.
    """
    deviations = outlook.factor_deviations(samples, seed)
    designs = {name: outlook.design(name) for name in outlook.filtered}
    trials = np.broadcast_to(outlook.inputs.trials, outlook.axes.shape)
    paths = []
    for i, key in enumerate(outlook.series_keys(seed, "simulation")):
        draw = partial(
            _draw, outlook, designs, deviations, recursive, i, np.random.default_rng(key)
        )
        paths.append(outlook.model._compose(draw, trials[:, [i]].repeat(samples, axis=1)))
    return np.array(paths)


def _draw(
    outlook: Outlook,
    designs: dict[str, Design],
    deviations: np.ndarray,
    recursive: bool,
    i: int,
    rng: np.random.Generator,
    name: str,
    trials: np.ndarray,
) -> np.ndarray:
    """Draw one part of series i, of shape (H, samples)."""
    if name == TALLIED:
        return draw_tallied(rng, outlook.tally[i], trials)
    model, design, (H, samples) = outlook.model._parts[name], designs[name], trials.shape
    rules, G = model._rules(), model._structure.evolution(samples)
    design = design._replace(own=plain(design.own[..., [i]]), source=design.source[:, [i]])
    used = model._structure.factors_among(outlook.inputs)
    design = with_sampled_factors(design, deviations[:, used])
    state = repeated(State(*(part[..., [i]] for part in outlook.filtered[name].state)), samples)

    def draw_next(design: Design, trials: np.ndarray) -> np.ndarray:
        f, q, _ = forecast_predictor(G, design, state, rules.rho)
        return model._margin(Moments(f, q, *state.learned[[SCALE, DOF]]), trials).draw(rng)

    if not recursive:
        return draw_next(design, trials)
    y = np.empty((H, samples))
    for h in range(H):
        today, size = at_step(design, h), trials[h : h + 1]
        y[h] = draw_next(today, size)
        seen = np.where(size > 0, y[h], np.nan)
        state = run_filter(rules, G, today, state, seen, np.full(samples, -1), size)
    return y
