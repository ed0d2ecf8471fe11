"""The relay as a node of its own."""

from functools import partial

from fastapi import FastAPI
from prometheus_client import CollectorRegistry

from codedcache.shelf import DEFAULT_CAPACITY
from codedcache.tokens import user_token
from codedcache.web.app import create_app
from codedcache.web.member import Member
from codedcache.web.settings import MemberSettings, SizeSetting
from codedcache_relay.relay import Relay
from codedcache_relay.spool import Spool


class Settings(MemberSettings):
    """A relay's settings."""

    name: str = "relay"
    spool: SizeSetting = DEFAULT_CAPACITY
    """The disk for bundles. The more there is, the more of what was read is not sent again."""


def build(settings: Settings, url: str) -> FastAPI:
    token, metrics = user_token(settings.secret), CollectorRegistry()
    member: Member = Member(settings, "relay", token, url, lambda: relay.state())
    spool = Spool(settings.data_dir / "spool", settings.spool, member.disk)
    relay: Relay = Relay(member, spool, member.beat_soon, metrics)
    app = create_app(
        "relay",
        token,
        running=partial(member.running, spool.run),
        unready=member.unready,
        metrics=metrics,
        boot=member.boot,
    )
    relay.add_routes(app)
    return app
