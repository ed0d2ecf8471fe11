"""What the four services share: settings, tokens, serving, and calls to other nodes."""
