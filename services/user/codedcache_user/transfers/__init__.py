"""One request to the cluster, from its opening until its bytes are verified. Start with `transfer`.

transfer   runs the steps, and tries again after a failure
feed       reads the steps from the coordinator
decoder    says what a step must fetch, and decodes it against the cache
verifier   lets decoded bytes through once they match the catalogue
reporter   tells the coordinator how far the request has come
inquiry    finds the neighbour that sent wrong bytes
"""
