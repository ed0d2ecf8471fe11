"""The chart, installed in a cluster, and the commands and readers that use it."""

import base64
import hashlib
import json

from tests.cluster.harness import CODEDCACHE, content, eventually
from tests.kubernetes.cluster import REGISTRY

IMAGE = f"{REGISTRY}/codedcache"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def _hashes(files):
    return {file["name"]: file["sha256"] for file in files}


class Release:
    """A release called codedcache."""

    def __init__(self, kubernetes, namespace, values):
        self.kubernetes, self.namespace, self.values = kubernetes, namespace, values

    def helm(self, verb, *words, **options):
        # Every start of a pod is then a pull of our own image, with the mirror in whatever state.
        image = {"image": {"repository": IMAGE, "pullPolicy": "Always"}}
        words = "--namespace", self.namespace, *words
        return self.kubernetes.helm(verb, "codedcache", image | self.values, *words, **options)

    def uninstall(self):
        words = "uninstall", "codedcache", "--wait", "--cascade=foreground"
        self.kubernetes.inside("helm", *words, "--namespace", self.namespace)

    def token(self, kind):
        secret = self._get("secret", f"codedcache-{kind}-token")
        return base64.b64decode(secret["data"]["token"]).decode()

    def run(self, *words):
        """What a command prints as JSON. It calls the coordinator's Service."""
        address = self._get("service", "codedcache-coordinator")["spec"]["clusterIP"]
        variables = {"CODEDCACHE_URL": f"http://{address}:8000"}
        variables |= {"CODEDCACHE_TOKEN": self.token("operator")}
        done = self.kubernetes.inside(
            CODEDCACHE, *words, "--json", variables=variables, check=False
        )
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    def store(self, folder, sizes):
        """Store made-up files. Returns the SHA-256 of each, once the site lists them."""
        folder.mkdir()
        for name, size in sizes.items():
            (folder / name).write_bytes(content(name, size))
        self.run("sync", folder, "--name", "/")
        self.await_site()
        return {name: sha256(content(name, size)) for name, size in sizes.items()}

    def await_site(self):
        """Wait until the site has the origin's whole catalogue, and all of its users are up."""
        command = "exec", "codedcache-site-0", "--", "codedcache", "ls", "--json"
        wanted = self.listing()
        eventually(lambda: _hashes(json.loads(self.kubernetes.kubectl(*command))) == wanted)
        eventually(lambda: [user["up"] for user in self.users().values()] == [True, True])

    def listing(self):
        """The SHA-256 of each stored file, by its name."""
        return _hashes(self.run("ls"))

    def users(self):
        """By the name of its machine."""
        (site,) = self.run("status")["sites"]
        return {user["label"]: user for user in site["nodes"]}

    def line_bytes(self):
        """What the site has fetched from the servers since it started."""
        words = "exec", "codedcache-site-0", "--", "codedcache", "status", "--json"
        return json.loads(self.kubernetes.kubectl(*words))["sites"][0]["line_bytes"]

    def servers_down(self):
        nodes = self.run("status")["nodes"]
        return [node["name"] for node in nodes if node["role"] == "storage" and not node["up"]]

    def fetch(self, path, token, *options):
        """A shell command for a pod, which prints what its machine's user serves at a path."""
        url = f"http://codedcache-user.{self.namespace}.svc:8000/{path}"
        return f"wget -q -O - --header 'Authorization: Bearer {token}' {' '.join(options)} {url}"

    def _get(self, *words):
        return self.kubernetes.get(*words, "--namespace", self.namespace)
