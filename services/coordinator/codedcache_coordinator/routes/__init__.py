"""The REST API under /v1. Each module has a function `router` that is handed what it calls.

Start with `files`. `placement`, `deliveries` and `operating` are the rest of the public API, and
`between_nodes` is what the other nodes call. A route's docstring is its public description.
"""
