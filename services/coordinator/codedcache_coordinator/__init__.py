"""The coordinator: it knows the files and the caches, and decides who sends what to whom.

Uploads pass through it, but no byte of a delivery does. Start with `app.build`, which constructs
every part and hands it what it uses. It has two halves: one keeps the store, and the other, which
`serving` puts together, serves users. `serve site` runs the second alone.

    records      what the coordinator keeps on disk: the catalogue and the segment log
    cluster      the other nodes, and the work under way on them
    storing      putting files on the servers, and keeping them sound
    caching      filling the users' caches
    delivering   serving the users' requests; its docstring follows one read from start to end
    sites        feeding the sites that run the second half themselves
    upkeep       healing and scrubbing, with no command
    routes       the REST API
    dashboard    the pages that call that API from a browser
    settings     the coordinator's options
    backoff      the pauses between tries of work that fails
"""
