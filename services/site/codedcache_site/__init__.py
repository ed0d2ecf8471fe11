"""A site: the half of the coordinator that serves users, and the relay, in one process.

It opens every connection over its line, and goes on serving what it has when that is cut.

    app        its routes; `site` puts it together, so start there
    copy       its copy of the catalogue and of the origin's state
    origin     following the origin's feed, and knowing when it is cut off
    servers    the storage servers, as the origin says they are
    upstream   the relay's way to the serving half
    reports    telling the origin how it is doing
    placer     carrying out the origin's `place`
    carrying   keeping what the spool has of a row that changes
    excerpts   remembering across restarts what the spool's pieces add up to
"""
