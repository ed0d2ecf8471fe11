"""A storage server. The data servers, P and Q all run this same code.

Start with `app`, which has the routes, but for those in `record_routes`.

    jobs       the plans that it serves, and the making of each bundle and piece
    objects    its shards on disk, checked at every read
    building   computing a shard from other servers' shards, for a new parity or a heal
    records    its copies of the catalogue's rows, from which a lost catalogue is recovered
"""
