"""The pure coding core: the field, programs, storage codes, placements and messages."""
