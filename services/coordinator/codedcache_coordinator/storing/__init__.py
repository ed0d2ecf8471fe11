"""Putting files on the storage servers, and keeping them sound.

uploads      adding, replacing and deleting files; start here
incoming     an upload's bytes, on their way to the servers
measuring    finding the length of an upload that states none
changes      committing a row with its new parity; it explains the order of the steps
janitor      deleting old objects, and keeping the servers' records of the rows up to date
row_records  those records, on their way to the servers and back
unclaimed    objects that a recovery cannot account for
protection   which shards are missing or damaged
repair       checking shards, and rebuilding them
building     the orders by which a server computes an object from others
recovery     rebuilding a lost catalogue from the servers' records; `spooled` holds its checksums
"""
