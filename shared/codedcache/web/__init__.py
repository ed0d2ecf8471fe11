"""What the four services share. Start with `app`, which every one of them builds on.

app, gate, serving       a service: its routes, the checks before them, and its socket
fronts                   how the gate lets in readers, and other protocols
accepting, stalls        new connections, and those that never finish a request
callers, supervisor      the requests that it finishes before it stops, and what systemd is told
rules, paths             who may send what to which route, and a path behind a proxy
bundles, pieces, ranges  the route of a bundle, the bound on a piece, and HTTP byte ranges
counting, conditions     the bytes sent, and conditional requests
tls                      its certificate and its authority, which may be renewed
peers, connection        calls to other nodes
member, addresses        heartbeats, and where a node can be reached
processor                what a byte and a compilation cost this process
folder                   a node's data folder
disk_watch, disk_pools   the threads that call its disk, and what is wrong with that
settings, logs, clock, tasks, background, chunks, viewer
"""
