"""A user node: it keeps its users' caches, decodes their requests and serves the library over HTTP.

Each part imports only those below it. A read starts in `library`.

    app         the routes put together
    commands    the feed from which the node takes fills and deliveries
    enrolling   getting a number for a user that has only a name
    fronts      the library as a container registry, a Hugging Face Hub and an S3 bucket
    library     GET /files/NAME, listings and WebDAV
    fills       filling a cache, from the servers and from neighbours
    sharing     sending to neighbours
    transfers   one request to the cluster: its steps fetched, decoded and verified
    node        what the users of one process share
    fetching    getting bundles and pieces through the relay
    storage     what the node has on its disk
"""
