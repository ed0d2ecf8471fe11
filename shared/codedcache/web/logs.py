"""Logs, each line with the node's name and the delivery or other job that it concerns."""

import logging
from contextvars import ContextVar

log = logging.getLogger("codedcache")
_job: ContextVar[str] = ContextVar("job", default="-")


def working_on(job: str) -> None:
    """Mark what this task logs from here on. A plan's id starts with its delivery's."""
    _job.set(job.partition("-")[0])


def start_logging(node: str) -> None:
    def stamp(record: logging.LogRecord) -> bool:
        record.node, record.job = node, _job.get()
        return True

    handler = logging.StreamHandler()
    handler.addFilter(stamp)
    layout = "%(asctime)s %(levelname)s node=%(node)s delivery=%(job)s %(message)s"
    logging.basicConfig(format=layout, level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(logging.INFO)
