"""Serving the users' requests.

Start with `deliveries`, which takes requests and gathers them. `delivery` plans those that go
together, and `requests` follows each one from its arrival to its verdict.
"""
