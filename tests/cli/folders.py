"""Making folders of files, and reading what a folder or a store holds."""

import os

FILES = {"a.mp4": 70_000, "clips/b.mp4": 60_000, "clips/old/c.tmp": 5, "clips2/d": 0}
TIME = 1_500_000_000.25


def write(path, data, time=TIME):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (time, time))


def tree(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def entries(cluster):
    return {file.name: file for file in cluster.client.files()}
