"""The coordinator: the catalogue, the segment log and the plans. It carries no bundles."""
