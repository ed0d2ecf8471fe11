"""The library as HTTP clients see it.

routes            GET /files/NAME, and the other routes under /files/
grants            which reader a token stands for
view              the names that one reader may see
visit             one request: a file's conditions, range and headers, and the log of reads
stream            sends a file's response, and notices a client that hangs up
reader            takes the bytes from the node's copy, and starts transfers for its gaps
buffers           bounds the memory of what is being sent
listings, media   folders as HTML and JSON; media types
webdav            the library as a share that can be mounted
"""
