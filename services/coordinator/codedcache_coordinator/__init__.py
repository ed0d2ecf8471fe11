"""The coordinator: the catalogue, the segment log and the plans. It carries no bundles.

Start with `app.build`, which constructs everything and hands each part what it uses.

- `records`: what the coordinator keeps on disk.
- `cluster`: the other nodes, and the work under way on them.
- `storing`: putting files on the servers, and keeping them sound.
- `placing`: filling the users' caches.
- `delivering`: serving the users' requests.
- `routes` and `dashboard`: the REST API, and the pages that call it from a browser.
"""
