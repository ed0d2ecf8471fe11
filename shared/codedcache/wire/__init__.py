"""The JSON bodies that pass between clients and nodes."""
