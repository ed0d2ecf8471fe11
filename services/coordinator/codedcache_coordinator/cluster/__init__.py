"""The other nodes, and the work under way on them.

nodes        hearing their heartbeats, and calling them by name; start here
node         what is known of one process, and the probe of its address
admission    whether a node's folder belongs with this catalogue
roster       the numbers of the users that have names
neighbours   the users that share their caches
blame        noting who was at fault in a failed read or fill
commands     giving users work through their feeds
servers      the storage servers, as the serving half sees them
jobs         collecting what the senders counted
activity     the long work that is under way, for progress bars
status       all of that summed up for an operator
"""
