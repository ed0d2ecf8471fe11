"""Rolling delivery: which bytes go on the servers' links next, as requests come and go.

Start at `scheduler.py`. It is a state machine with no I/O and no clock of its own: `events.py` has
all that goes in and comes out, and `states.py` the states of a request. The others are its parts:

    requests.py   how far each request has come, and whose turn it is
    turns.py      who shares a round with whom
    links.py      how much is queued on each link, in seconds
    courses.py    coded messages for requests that are open together
    excerpts.py   plain pieces for a request that goes alone, and `cuts.py` who sends them
    site.py       the pieces that a site has already

`speeds.py` measures the links for it, `reading.py` says how far a node reads ahead, and
`virtual.py` runs it all on a virtual clock.
"""
