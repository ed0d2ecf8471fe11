"""Finding the files that a command is to store.

Start at `walk.py`, which has the one walk over a source and all of its guards. It sees a source
as the entries of `entries.py`. A kind of source only lists a folder and describes an entry:
`local.py` for this machine, `web.py` for a web server, `registry.py` for a container registry,
`hub.py` for the Hugging Face Hub, and `remote.py` for the rest of fsspec's.

`patterns.py` says what `--exclude` leaves out, and `private.py` what must never be stored.
"""
