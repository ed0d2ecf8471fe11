"""Putting files on the storage servers, and keeping them sound.

uploads      adding, replacing, renaming and deleting files; start here
attempts     one try at storing a group of files
sharing      which contents may be shared or freed
freeing      deleting a content that has outlived its last name
earlier      what a new version of a file has in common with the old
incoming     an upload's bytes, on their way to the servers
measuring    finding the length of an upload that states none
changes      committing rows with their new parities; it explains the order of the steps
parities     having the parity servers compute those
janitor      deleting old objects, and keeping the servers' records of the rows up to date
row_records  those records, on their way to the servers and back
unclaimed    objects that a recovery cannot account for
protection   which shards are missing or damaged
repair       checking shards, and rebuilding them
building     the orders by which a server computes an object from others
recovery     rebuilding a lost catalogue from the servers' records; `spooled` holds its checksums
"""
