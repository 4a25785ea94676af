"""Simulated sales and trips, for the demo, tests and benchmarks."""

from pipeline.simulation.chain import Chain, simulate_chain
from pipeline.simulation.trips import simulate_trips

__all__ = ["Chain", "simulate_chain", "simulate_trips"]
