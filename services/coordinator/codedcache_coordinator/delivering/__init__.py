"""Serving the users' requests: all that lies between the scheduler and the nodes.

One read passes through these modules in turn. Its routes are in `routes.between_nodes`.

1. `deliveries`: a user's node posts to /v1/requests. The file is looked up, a request is opened
   and listed in `open_requests`, and the node gets a ticket with the request's id.
2. `delivery`: the request is released to the scheduler, alone or with those opened with it.
3. `rounds`: the scheduler hears of it, sees the cluster's `conditions`, and issues rounds. A new
   plan goes to the servers, and each request in a round is given its step.
4. `request`: the node reads those steps from the feed at /v1/requests/ID/steps. It fetches their
   bytes through the relay, and posts its progress, which paces the rounds.
5. `request` again: the node posts the outcome. After a failure `cluster.blame` notes who was at
   fault, and the read goes back to 3 from its last verified block.
6. `reports`: the delivery's report is kept once its last request has ended.

`spools` keeps the scheduler told of what the relays hold.
`traffic` and `ledger` only watch: the open requests, the links' rates, and what has been saved.
"""
