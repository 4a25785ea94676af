"""Amazon's pretrained Chronos-2, on one series at a time with its covariates.

The weights come from huggingface.co.
"""

import numpy as np
from chronos import Chronos2Pipeline
from protocol import Problem, answer


def forecast(problem: Problem) -> list[np.ndarray]:
    def covariates(n: int, steps: slice) -> dict[str, np.ndarray]:
        return {f"x{k}": values[steps, n] for k, values in enumerate(problem.known)}

    inputs = [
        {
            "target": problem.units[past, n].astype(np.float32),
            "past_covariates": covariates(n, past),
            "future_covariates": covariates(n, slice(past.stop, past.stop + problem.horizon)),
        }
        for n, past in problem.cases()
    ]
    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    quantiles, _ = pipeline.predict_quantiles(
        inputs, problem.horizon, problem.levels.tolist(), batch_size=64
    )
    return [of_targets[0].numpy() for of_targets in quantiles]


if __name__ == "__main__":
    answer(forecast)
