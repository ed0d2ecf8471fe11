"""Running a trace of reads: on a cluster, or as a model beside a plain server and a site cache.

Start at `trace.py` and `results.py`, which are what goes in and what comes out. Then:

    live.py       runs a trace on a cluster
    downloads.py  makes and times its HTTP requests
    model.py      runs a trace through the scheduler, on a virtual clock
    caches.py     models the users' caches as they learn
    rows.py       says in which rows the model's files lie
    baselines.py  models the plain server and the site cache
"""
