"""The `codedcache` command.

Start at `main.py`, which gathers the commands. `commands/` declares them, `options.py` has the
options that they share, and the other modules do their work:

    put, sync, get, rm    sources/ finds files; library.py stores them;
                          syncing.py deletes what a source lacks; fetching.py reads them back;
                          publishing.py holds back images' tags and models until they are whole
    place, deliver, demo  asking.py makes the requests; delivering.py has the common steps;
                          demo.py runs them all, by default on the files of samples.py
    serve, up             nodes.py runs one node, and local.py a cluster of them;
                          lasting.py keeps its folder; watching.py restarts its nodes
    compare, curves       comparing.py, plots.py
    compose, stack        deployment/
    mirror                mirror/

`tables/` reads and writes CSV. Results go to standard output through `reports.py` and
`replay_reports.py`, and all else to standard error through `progress.py`. `signals.py` holds off
Ctrl-C.
"""
