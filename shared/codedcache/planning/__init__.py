"""The choices: what the users cache, and which schemes serve their requests. Nothing does I/O.

Start at `plan_delivery` in `planner.py`, which turns requests into a plan. With it go:

    holdings.py   who holds what of the requested files
    demand.py     which columns of which layers each request needs
    work.py       what a plan asks of its users' processors
    vetting.py    the check that another package's scheme can be decoded
    network.py    link speeds and missing servers, from what people type
    bound.py      a lower bound on the peak load, for reports
    notation.py   a plan's messages in the paper's notation

For the caches, start at `plan_placement` in `placing.py`. It hands the work to one of:

    one_layer.py  the placement for a given t or array
    sizing/       the best placement for a given cache size
"""
