"""An item DGLM's regression vectors F and evolution (paper, eq. 3), from its blocks of states."""

from collections.abc import Mapping

import numpy as np

from dlfm.kernels.jit import plain
from dlfm.kernels.records import Design, Evolution
from dlfm.retail.features import Features, planned_covariates, planned_price
from dlfm.retail.inputs import Plan
from dlfm.retail.spec import ItemDGLM


def past_regressors(features: Features) -> dict[str, np.ndarray]:
    """Each block's regressors (·, T, n) over the steps that are learned from."""
    return {"price": features.price[None], "covariates": features.covariates}


def planned_regressors(items: np.ndarray, plan: Plan) -> dict[str, np.ndarray]:
    """Each block's regressors (·, H, N) over the steps ahead."""
    return {
        "price": planned_price(items, plan)[None],
        "covariates": planned_covariates(items, plan),
    }


def item_design(
    dglm: ItemDGLM,
    regressors: Mapping[str, np.ndarray],
    source: np.ndarray,
    b: np.ndarray,
    B: np.ndarray,
) -> Design:
    """F for series whose factors have the moments `b[..., source]` and `B[..., source]`."""
    return Design(
        dglm.states.shared_rows(len(b), {}),
        *dglm.states.own_rows(regressors),
        dglm.states.loadings[None],
        plain(source[None], np.int32),
        plain(b),
        plain(B),
    )


def item_evolution(dglm: ItemDGLM, series: int) -> Evolution:
    """G and W for so many series."""
    noise = dglm.states.noise[:, None].repeat(series, axis=1)
    return dglm.states.evolution(noise)._replace(noise_unit=dglm.noise_unit)
