"""The relay: an HTTP cache at the users' site that fetches each bundle and piece once.

Start with `relay`, which has its routes. Nothing here knows of the coding.

    app         the relay as a node of its own; `serve site` runs it too
    spool       what it has, in memory and in `files`; `backlog` keeps pace with the disk
    origins     fetching what it lacks
    turnstile   letting the servers onto the site's line one after another
    gauges      measuring the links
    paces       finding the connections that TCP holds back
"""
