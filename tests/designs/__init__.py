"""Simulation designs and reference problems, which the tests share with the studies and the benchmarks."""
