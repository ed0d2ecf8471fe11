"""A stand-in for the API of a cluster that is too large to start in a test."""

import json

from codedcache.wire import api

FILES, USERS = 10_000, 1000
LOST_USER = "777"
DAMAGE = "3 of its shards are damaged or missing; run `codedcache heal B`."


def script():
    """JavaScript that answers the page's own calls, and keeps each order in `window.orders`."""
    files = [
        api.FileInfo(name=f"clip-{n:05}", size=1000, sha256="", slot=f"{'ABCD'[n % 4]}{n // 4 + 1}")
        for n in range(FILES)
    ]
    servers = [
        api.NodeStatus(name=name, role="storage", up=True, problem=DAMAGE if name == "B" else None)
        for name in "ABCDPQ"
    ]
    users = [
        api.NodeStatus(name=name, role="user", up=name != LOST_USER)
        for name in map(str, range(1, USERS + 1))
    ]
    status = api.Status(
        cluster="crowd",
        version="0",
        store=api.StoreInfo(),
        healthy=False,
        files=FILES,
        library_bytes=1000 * FILES,
        nodes=servers + users,
        activity=[api.Activity(kind="heal", done=1, total=4)],
    )
    answers = {
        "/v1/status": status.model_dump(),
        "/v1/files": [file.model_dump() for file in files],
        "/v1/deliveries": [],
    }
    return f"""{{
      const answers = {json.dumps(answers)};
      const real = fetch;
      window.orders = [];
      window.fetch = async (url, options) => {{
        if (options.method === "POST") {{
          orders.push(JSON.parse(options.body));
          return Response.json({{detail: "Noted."}}, {{status: 409}});
        }}
        const most = url.searchParams.get("most_read");
        if (most) return Response.json(answers[url.pathname].slice(0, most));
        return url.pathname in answers ? Response.json(answers[url.pathname]) : real(url, options);
      }};
    }}"""
