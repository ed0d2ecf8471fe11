"""What the coordinator keeps on disk. Nothing here calls another node.

    catalogue     which files exist, and which objects hold them; start here
    tombstones    the dates that deleted files had
    spellings     names that differ only in their Unicode form
    slots         choosing where a new file goes
    segment_log   the placement, and which users hold it
    database      the SQLite file under the catalogue and the segment log
    growth        how both change when the store gets another data server

A commit in the catalogue is one step of storing a file. `storing.changes` has the whole order.
"""
