"""The other nodes, and the work under way on them.

Start with `nodes`, which hears their heartbeats and calls them. `jobs` opens a job on the storage
servers, `activity` lists long work for progress bars, and `status` sums it all up for an operator.
"""
