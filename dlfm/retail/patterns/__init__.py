"""The effects, the regime and the trend of a series or a total, followed in one pass.

`following.py` has that pass, and `learning.py` what each step teaches. The estimators that they
join are `effects.py`, `regimes.py`, `seasons.py` and `trends.py`, a folder up.
"""
