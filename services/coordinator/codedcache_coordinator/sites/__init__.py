"""The origin's side of `serve site`. `codedcache.wire.sites` has what passes between the two.

register   the sites that have joined, as they last reported; start here
feeds      sending each the catalogue's changes and the origin's state
leases     keeping replaced objects while a site may still ask for them
placing    having every site carry out the operator's `place`
metrics    the sites' gauges
"""
