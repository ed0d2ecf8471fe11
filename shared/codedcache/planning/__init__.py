"""From requests to plans, and from plans to programs. Nothing here does I/O."""
