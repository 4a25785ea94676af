"""A random filtering problem, posed both to the kernels and to the reference."""

import numpy as np
from scipy.linalg import block_diag

from dlfm.kernels import records
from dlfm.kernels.filtering import new_trace, run_filter
from dlfm.kernels.forecasting import forecast_predictor
from tests.support.reference import Reference, random_joint_covariance, rotation

FAMILIES = ["bernoulli", "binomial", "poisson", "normal"]
T, H, P, K, SOURCES = 24, 5, 11, 2, 3
BLOCK_EDGES = np.array([0, 2, 4, 5, 7, 11])


class Problem:
    """States: level and slope, a Fourier pair, an AR(1), two regressors, two slots of factors.

    The first 32 series share the source of their first slot, and the rest do not. The second
    regressor is always zero, so only its ceiling holds its variance.
    """

    def __init__(self, family, factors=True, n=37, rho=1.0, dispersion=0.0, exact=True):
        rng = np.random.default_rng(0)
        self.family, self.n, self.slots = family, n, 2 * factors
        self.rules = records.Rules(
            getattr(records, family.upper()), exact=exact, rho=rho, variance_discount=0.95
        )
        self.G = block_diag([[1, 1], [0, 1]], rotation(2 * np.pi / 7), 0.8, np.eye(6))
        partner = np.r_[1, 0, 3, 2, 4:P]
        self.evolution = records.Evolution(
            self.G.diagonal().copy(),
            (self.G - np.diag(self.G.diagonal()))[np.arange(P), partner],
            partner,
            BLOCK_EDGES,
            rng.uniform(0.9, 1, (5, n)),
            np.outer(np.arange(P) == 4, rng.uniform(0, 0.1, n)),
            np.where(np.arange(P) == 6, 0.2, np.inf),
        )
        self.shared = np.tile([1.0, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0], (T + H, 1))
        self.own = rng.normal(size=(2, T + H, n)) * [[[1]], [[0]]]
        self.source = rng.integers(SOURCES, size=(2, n), dtype=np.int32)
        self.source[0, :32] = 1
        self.b = rng.normal(0, 0.5, (T + H, K, SOURCES))
        joint = [random_joint_covariance(rng, T + H, K, 0.1) for _ in range(SOURCES)]
        self.joint_B = np.stack(joint, axis=-1)

        sd = np.where(np.arange(P) == 1, 0.02, 0.3)[:, None, None]
        root = sd * (np.eye(P)[..., None] + rng.normal(0, 0.1, (P, P, n)))
        learned = np.zeros((records.LEARNED_ROWS, n))
        learned[records.DISPERSION], learned[records.DOF] = dispersion, 3
        learned[records.SCALE] = rng.uniform(0.5, 2, n) if family == "normal" else 1
        C = np.einsum("ikn,jkn->ijn", root, root)
        self.prior = records.State(2 * sd[:, 0] * rng.normal(size=(P, n)), C, learned)

        self.trials = rng.integers(0, 9, (T, n)) if family == "binomial" else np.ones((T, n), int)
        self.y = {
            "poisson": rng.poisson(np.geomspace(0.2, 50, n), (T, n)),
            "normal": rng.normal(1, 2, (T, n)),
        }.get(family, rng.binomial(self.trials, 0.4))
        self.y = np.where(rng.random((T, n)) < 0.15, np.nan, self.y)
        self.start = rng.integers(0, 4, n)

    def design(self, low, high, series=slice(None)):
        steps = np.arange(low, high)
        return records.Design(
            self.shared[steps],
            np.array([5, 6]),
            self.own[:, steps, series].copy(),
            np.array([[7, 8], [9, 10]])[: self.slots],
            self.source[: self.slots, series].copy(),
            self.b[steps],
            self.joint_B[steps, steps].copy(),
        )

    def filter(self, low=0, high=T, state=None, series=slice(None)):
        state = state or records.State(*(part[..., series] for part in self.prior))
        evolution = self.evolution._replace(
            discount=self.evolution.discount[:, series].copy(),
            noise=self.evolution.noise[:, series].copy(),
        )
        trace = new_trace(*state.m.shape, *[high - low] * 3, part_of=np.arange(P) % 3)
        y, trials = self.y[low:high, series], self.trials[low:high, series]
        start = np.maximum(self.start[series] - low, -1)
        design = self.design(low, high, series)
        return run_filter(self.rules, evolution, design, state, y, start, trials, trace), trace

    def predictor(self, state):
        design, joint_B = self.design(T, T + H), np.moveaxis(self.joint_B[T:, T:], -1, 0)
        return forecast_predictor(self.evolution, design, state, self.rules.rho, joint_B)

    def regressors(self, i):
        """Series i's F (T + H, P), and the joint covariance of its factors."""
        F, joint_B = self.shared.copy(), np.zeros((T + H, T + H, 2 * K, 2 * K))
        F[:, 5:7] = self.own[:, :, i].T
        for slot in range(self.slots):
            at, source = slice(slot * K, (slot + 1) * K), self.source[slot, i]
            F[:, 7:][:, at], joint_B[:, :, at, at] = self.b[..., source], self.joint_B[..., source]
        return F, joint_B

    def reference(self, i):
        """Series i after filtering, and its one-step f and q."""
        m, C, learned = (part[..., i] for part in self.prior)
        blocks = map(slice, BLOCK_EDGES, BLOCK_EDGES[1:])
        model = Reference(
            self.family,
            self.G,
            m,
            C * learned[records.SCALE],
            list(zip(blocks, self.evolution.discount[:, i], strict=True)),
            self.evolution.noise[:, i],
            self.evolution.ceiling,
            factor_states=[7, 8, 9, 10],
            rho=self.rules.rho,
            dispersion=learned[records.DISPERSION],
            S=learned[records.SCALE],
            n=learned[records.DOF],
            variance_discount=self.rules.variance_discount,
        )
        F, B = self.regressors(i)
        steps = range(self.start[i], T)
        moments = [model.step(self.y[t, i], F[t], B[t, t], self.trials[t, i]) for t in steps]
        return model, np.array(moments)
