"""Work on a cache, which the coordinator gives out in small jobs.

fill.py       carries out a job; start here
stock.py      what the cache has of a job's lots, and what it must drop
borrower.py   fetching a unit from neighbours
reader.py     making units from a read of their file
"""
