"""What passes between clients and nodes: the JSON bodies, and the names of headers and pieces.

    api        the coordinator's public REST API; start here
    traffic    its public report on traffic
    readers    the named tokens that can only read
    groups     storing many files in one request, and putting them in place in one step
    problems   errors, as every route returns them
    remedies   what is done about each kind of failure in a read
    sites      what a site and its origin tell each other
    nodes      heartbeats, and what a user's node and the coordinator say about a request
    jobs       the work that the coordinator hands to servers and users
    versions   the protocol, which says which releases work together
    records    a row, as the catalogue and the servers keep it
    paths      lists of objects or records in a URL
    pieces     the name that describes a piece in a URL
    unit_names the names of a cache's files, which a neighbour's piece may have to give

The docstrings of the models, and in `api` and `traffic` those of their fields too, are shown in the
API's own description.
"""
