"""Putting files on the storage servers, and keeping them sound.

Start with `uploads`, which adds, replaces and deletes files. `janitor` keeps each server's folder
in step with the catalogue, `repair` scrubs and heals, and `recovery` rebuilds a lost catalogue.
`building` writes the orders for a server to compute an object from those on the others.
"""
