"""What the coordinator keeps on disk. Nothing here calls another node.

Start with `catalogue`, which says which files exist and which objects hold them. `slots` chooses
where a new file goes, `segment_log` says what the users cache, and `database` is the SQLite file.
"""
