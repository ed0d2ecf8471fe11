"""The relay: an HTTP cache at the users' site that fetches each bundle once."""
