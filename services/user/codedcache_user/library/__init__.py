"""The library as HTTP clients see it.

routes            GET /files/NAME, and the other routes under /files/
stream            sends a file's response, and notices a client that hangs up
reader            takes the bytes from the node's copy, and starts transfers for its gaps
buffers           bounds the memory of what is being sent
listings, media   folders as HTML and JSON; media types
webdav            the library as a share that can be mounted
"""
