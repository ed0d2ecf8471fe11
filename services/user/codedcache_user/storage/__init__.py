"""What a node has on its disk.

cache       a user's part of the placement
copies      what has been decoded for readers
inheriting  what the copy of a new version takes from that of the old
downloads   the files that `deliver` has saved
budget      the room that copies and downloads share
"""
