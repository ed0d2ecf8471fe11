"""A storage server. The data servers, P and Q all run this same code.

Start with `app`, which has the routes, but for those in `record_routes`.

    jobs       the plans that it serves, and the making of each bundle and piece
    objects    its shards on disk, checked at every read
    writing    writing shards and records in short steps, with one sync for many
    updating   computing new parities from old ones
    rebuilding solving for a shard that is lost
    sources    reading and summing the shards that those two need
    records    its copies of the catalogue's rows, from which a lost catalogue is recovered
"""
