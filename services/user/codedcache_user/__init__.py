"""A user node: it keeps a cache, decodes its requests and serves the library over HTTP."""
