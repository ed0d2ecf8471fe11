"""nginx as the rival: alone at each file's home, or behind a cache at the site.

Each peer has servers and links of its own. nginx needs little of the processors, so the peers can
run at the same time as each other, though never at the same time as the cluster.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.namespaces import SITE, Namespaces
from benchmarks.processes import nginx, started, wait_for_port

_HOMES = "ABCD"
# The master process is needed here, since it starts the one that keeps the cache within max_size.
_CACHE = """
daemon off; user root; pid {folder}/nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
    access_log off; sendfile on; tcp_nopush on;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    proxy_cache_path {folder}/cache keys_zone=site:8m max_size={size} inactive=1h use_temp_path=off;
    {upstreams}
    server {{
        listen {address}:{port};
        proxy_http_version 1.1; proxy_set_header Connection ""; proxy_read_timeout 15m;
        proxy_buffer_size 64k; proxy_buffers 8 64k;
        proxy_cache site; proxy_cache_valid 200 206 1h;
        proxy_cache_lock on; proxy_cache_lock_age 15m; proxy_cache_lock_timeout 15m;
        {slicing}
        {locations}
    }}
}}
"""
_SLICING = "slice 1m; proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;"


@dataclass(frozen=True)
class Peer:
    name: str
    port: int | None = None
    """Where its cache listens at the site, if it has one."""
    slicing: str = ""

    @property
    def hosts(self) -> list[str]:
        return [self._host(home) for home in _HOMES]

    def url(self, network: Namespaces, home: str, file: str) -> str:
        if self.port:
            return f"http://{network.addresses[SITE]}:{self.port}/{home}/{file}"
        return f"http://{network.addresses[self._host(home)]}/{file}"

    @contextmanager
    def running(
        self, network: Namespaces, library: Path, scratch: Path, cache_size: int
    ) -> Iterator[None]:
        """Serve the folder `library`. The cache starts empty."""
        with ExitStack() as stack:
            stack.enter_context(nginx(network, self.hosts, library, scratch))
            if self.port:
                config = self._configure(network, scratch / self.name, cache_size)
                command = [*network.prefix(SITE), "nginx", "-e", "stderr", "-c", str(config)]
                stack.enter_context(started(command))
                wait_for_port(network.addresses[SITE], self.port)
            yield

    def _configure(self, network: Namespaces, folder: Path, size: int) -> Path:
        origins = {home: network.addresses[self._host(home)] for home in _HOMES}
        upstreams = (f"upstream {h} {{ server {at}; keepalive 32; }}" for h, at in origins.items())
        locations = (f"location /{home}/ {{ proxy_pass http://{home}/; }}" for home in origins)
        folder.mkdir()
        (folder / "nginx.conf").write_text(
            _CACHE.format(
                folder=folder,
                size=size,
                address=network.addresses[SITE],
                port=self.port,
                slicing=self.slicing,
                upstreams=" ".join(upstreams),
                locations=" ".join(locations),
            )
        )
        return folder / "nginx.conf"

    def _host(self, home: str) -> str:
        return f"{self.name}-{home}"


PLAIN = Peer("nginx")
CACHES = (Peer("cache", 8080), Peer("slices", 8081, _SLICING))
"""A site cache of whole files, and one of 1 MiB slices. The quicker is the one to beat."""
