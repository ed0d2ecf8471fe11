"""Sending to neighbours: `routes` makes the bundles and pieces, and `pacer` limits their rate."""
