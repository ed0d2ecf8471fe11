"""Keeping the users' caches filled.

Start with `placing`, which chooses the placement and notices who must fill a cache. `fills` then
has those users fetch their segments, and `renewing` places again after the catalogue has changed.
"""
