"""What each user's cache holds, and how that follows what is read. None of it does any I/O.

The coordinator and `replay --simulate` both run on these. Start at `site`.

    entries.py    a file as it is cached, which is what a user takes in or gives up
    contents.py   all the entries, and which users hold each
    counts.py     how often each file has been read lately
    company.py    which users read at the same time, and what coding would save them
    ranking.py    the order in which a user gives up its entries
    site.py       which moves pay for themselves
    orders.py     the entries for an operator's placement
    convoy.py     keeping users together that fetch the same bytes
"""
