"""The compiled hot loops: the filter, the forecast and the sampler of paths.

They use the paper's letters and check nothing, because their callers validate. "The paper" is
Lavine, Cron and West, "Bayesian Computation in Dynamic Latent Factor Models", and section and
equation numbers are its own unless another source is named.

Read `records` for the arrays, then `steps`, `families` and `filtering` for one update, then
`forecasting`, `copula` and `outcomes` for a forecast. `lanes` says what a `Lanes` is. Axes: T steps
seen, H steps ahead, N series, p states, k factors from each of G sources, and S samples.
"""
