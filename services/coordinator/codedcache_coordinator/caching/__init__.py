"""Keeping the users' caches filled with what their site reads, and what the operator has placed.

`codedcache.learning` decides what is worth caching. This package gives it the facts, and has the
users carry its decisions out. Start at `fills`, whose loop drives the rest.

    placing.py    the operator's `place`, which makes the ordered entries
    describing.py the reports on that
    renewing.py   when to extend that to new files
    pins.py       the files that the operator wants at every site
    weights.py    the weights of contents that have several names
    usage.py      reads and pins, as the listings show them
    sites.py      each site's users, their budgets, and what they have read
    choosing.py   what each user is to fetch and to give up
    backlog.py    what one user has still to do
    heritage.py   what it has of replaced files, for their new versions
    batches.py    the next stripes of a backlog, and the way in which each is fetched
    fill_jobs.py  those as a job for the user's node
    dispatch.py   sending a job, and noting how it ends
    fills.py      the loop that starts each user's next job
"""
