"""What the coordinator keeps on disk. Nothing here calls another node.

    catalogue     which files exist, and which objects hold them; start here
    row_table     its rows as tables of the database
    name_index    its names in order, and their folders
    tombstones    the dates that deleted files had
    spellings     names that differ only in their Unicode form
    slots         choosing where a new file goes
    segment_log   what each user holds of each file, and the operator's placement
    entry_table   its entries as rows of the database
    read_counts   how often each site has read each file
    readers       who has a token that can only read
    database      the SQLite file under the catalogue and the segment log
    growth        how both change when the store gets another data server

A commit in the catalogue is one step of storing a file. `storing.changes` has the whole order.
"""
