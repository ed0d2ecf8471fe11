"""What a user's node tells the coordinator of a request's progress."""

import asyncio
import random

import pytest

from codedcache.errors import UnavailableError
from codedcache.wire.nodes import Progress
from codedcache_user.transfers import reporter as reporting


def at(read):
    return Progress(done=0, read=read, limit=1000)


@pytest.mark.parametrize("seed", range(10))
async def test_the_last_news_always_arrives_and_none_overtakes(seed, monkeypatch):
    monkeypatch.setattr(reporting, "_LATEST_SECONDS", 0.01)
    monkeypatch.setattr(reporting, "RETRY_SECONDS", 0.001)
    chance, heard, last = random.Random(seed), [], asyncio.Event()

    async def tell(progress):
        await asyncio.sleep(chance.choice([0, 0.002]))
        if chance.random() < 0.3:
            raise UnavailableError("The coordinator is restarting.")
        heard.append(progress.read)
        if progress.read == 20:
            last.set()

    reporter = reporting.Reporter(at(0), tell)
    task = asyncio.create_task(reporter.run())
    for read in range(1, 21):
        await asyncio.sleep(chance.choice([0, 0, 0.001]))
        reporter.note(at(read), urgent=read < 20 and chance.random() < 0.3)
    await asyncio.wait_for(last.wait(), 60)
    task.cancel()
    assert heard == sorted(heard)


async def test_only_urgent_news_goes_at_once(monkeypatch):
    monkeypatch.setattr(reporting, "_LATEST_SECONDS", 3600)
    heard = asyncio.Queue()
    reporter = reporting.Reporter(at(0), heard.put)
    task = asyncio.create_task(reporter.run())
    for read in range(1, 21):
        reporter.note(at(read), urgent=read == 20)
        await asyncio.sleep(0)
    assert await asyncio.wait_for(heard.get(), 60) == at(20)
    task.cancel()
