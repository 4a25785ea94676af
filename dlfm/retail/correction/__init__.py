"""The correction: what the chain's own past errors say of its forecasts.

At origins on a fixed grid (`schedule.py`), a sample's forecasts are kept with what was known then
(`features.py`) and what then sold (`record.py`). On fixed dates a small model is fitted to that
record (`learning.py`), and it shifts every series' margins before paths are drawn (`applying.py`).
"""
