"""What every node is told. Each setting is also an environment variable, CODEDCACHE_<NAME>."""

from functools import cached_property
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from codedcache.errors import UsageError
from codedcache.tokens import is_user_token, load_token
from codedcache.units import parse_share, parse_size

SizeSetting = Annotated[int, BeforeValidator(lambda size: parse_size(str(size)))]
"""Bytes, given as a number or with a unit."""
ShareSetting = Annotated[float, BeforeValidator(lambda rate: parse_share(str(rate)))]
"""Bytes a second, given as a speed, `unlimited` or `off`."""


class NodeSettings(BaseSettings):
    """The settings that nodes of every role have."""

    model_config = SettingsConfigDict(env_prefix="CODEDCACHE_", env_ignore_empty=True)

    data_dir: Path
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 0
    token: SecretStr | None = None
    token_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    """The authority that signed the other nodes' certificates, if the system does not know it."""
    patience: Annotated[float, Field(gt=0, le=3600)] = 15
    """The seconds of silence after which another node counts as down."""
    heartbeat: Annotated[float, Field(ge=0.05, le=1)] = 1
    """The seconds between a node's reports to the coordinator."""
    grace: Annotated[float, Field(ge=0, le=3600)] = 25
    """The most seconds that a node takes to finish its work after SIGTERM."""

    @cached_property
    def secret(self) -> str:
        return load_token(self.token.get_secret_value() if self.token else None, self.token_file)

    @property
    def operator_secret(self) -> str:
        if is_user_token(self.secret):
            raise UsageError("This node was given the users' token; give it the operator's.")
        return self.secret


class MemberSettings(NodeSettings):
    """A node that reports to a coordinator."""

    name: str
    coordinator: str
    advertise: str | None = None
    """The URL at which other nodes reach this one. By default, its host and port."""
