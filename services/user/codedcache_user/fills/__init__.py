"""Filling a cache: `fill` fetches what it lacks, and `borrower` deals that out to neighbours."""
