"""Files that run a cluster in containers. They are written as text, so they can carry comments."""
