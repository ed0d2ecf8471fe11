"""Getting bytes through the relay: `fetcher` asks for the ranges that `selections` works out."""
