"""Rolling delivery: which bytes go on the senders' links next, as requests come and go.

Start at `scheduler`. It is a state machine with no I/O and no clock of its own: `events` has all
that goes in and comes out, and `states` the states of a request. The others are its parts:

    requests     how far each request has come, and whose turn it is
    round_keys   which senders each request may use, and so with whom it can share
    turns        who shares a round with whom
    faults       which requests an exception in planning fails
    links        what is in flight on each link, and whether it has room
    processors   how long the nodes' processors need for some work
    gains        whether coding saves more time on the links than it costs the processors
    courses      coded messages for requests that are open together
    excerpts     plain pieces for a request that goes alone; `quotas` and `cuts` say which
                 neighbours and which servers send them
    site         the pieces that a site has already

`speeds` and `line` measure the links for it, `reading` says how far a node reads ahead, and
`virtual` runs it all on a virtual clock.
"""
