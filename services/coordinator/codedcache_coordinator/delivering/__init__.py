"""Serving the users' requests: all that lies between the scheduler and the nodes.

Start with `deliveries`, which opens requests, and `rounds`, which runs the scheduler and hands its
rounds to the servers and the requests.

    request, open_requests   one request with its feed of steps, and all that are open
    blame                    what a failed attempt says about a server or a cache
    conditions               the cluster's state as the scheduler sees it, with the links' speeds
    delivery, reports        requests that were opened together, and the reports on them
    traffic, ledger          the open requests, the links' rates and the savings over a period
"""
