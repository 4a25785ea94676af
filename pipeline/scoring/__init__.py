"""`dlfm score`: published forecasts against what then sold, beside two baselines.

history      the sales as the model saw them: listed or not, open or closed, known or not
against      the user's own forecasts
published    a date's files, as arrays
demand       the steps around an as-of date, for series and summed to totals
baselines    seasonal naive and weekday quantiles
calibration  the randomised PIT of counts
metrics      losses, as sums that add up across tasks
by_series    each series' own scores, and what overrides gained or lost
tasks        what the workers do for one date
running      the order of the stages
"""

from pipeline.scoring.running import ScoreSummary, score

__all__ = ["ScoreSummary", "score"]
