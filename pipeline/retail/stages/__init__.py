"""The stages that fit, forecast and total: a driver side and a task side each."""
