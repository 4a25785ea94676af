"""`dlfm backtest`: what dlfm would have been worth on a user's own history.

dates      which past dates suit the history
rule       the rule of thumb, and the same on the user's forecasts
ledger     a block's shelves under each policy, and what they have led to
replay     the nights in turn, which can be resumed; `replay_tasks` has a block's part
intervals  resampling over dates or stores
findings   the comparisons, as the report shows them
sentences  the same in plain words
running    the order of the stages
"""

from pipeline.backtesting.running import BacktestSummary, backtest

__all__ = ["BacktestSummary", "backtest"]
