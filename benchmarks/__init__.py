"""Benchmarks. Every ratio is of medians, with both sides measured in the same run."""
