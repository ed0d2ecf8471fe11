"""A user node: it keeps its users' caches, decodes their requests and serves the library over HTTP.

Start with `library`, which has GET /files/NAME. A read then passes through these, in order:

    stream       sends the response, and notices a reader that hangs up
    buffers      bounds the memory of what is being sent
    reading      serves the reader from the node's copy of the file, and opens requests for its gaps
    receiving    carries one request through, and keeps the coordinator told
    stepping     one attempt at it: takes each step from the feed, and has it decoded
    fetching     gets a step's bundles or pieces through the relay, by the ranges in `selections`
    cache        reads the cache units that the step's program needs
    verifying    lets decoded bytes through once they match the catalogue
    keeping      stores them as part of the copy, within the `budget`

The rest:

    app, node            the routes, and what the users of one process share
    commands             the feed from which it takes fills and deliveries
    filling, borrowing   fill a cache from the servers, and from neighbours
    sharing, pacing      send to neighbours at a limited rate; `inquiry` finds one that lied
    downloads            the files that `deliver` has saved
    listings, media      folders as HTML and JSON; media types
    webdav               the library as a share that can be mounted
"""
