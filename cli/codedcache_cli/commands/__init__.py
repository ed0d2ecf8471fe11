"""The commands' options and help. A command's docstring is the help that its users see.

Each imports what it needs when it runs, so that `--help` and `ls` start fast. Start at `files.py`.

    files.py      put, sync, ls, mv, rm, get
    delivery.py   demo, place, deliver
    cluster.py    up, serve, token
    operating.py  status, scrub, heal, recover
    members.py    users, servers
    studies.py    plan, compare, curves
    replaying.py  replay
    deploy.py     compose, stack
"""
