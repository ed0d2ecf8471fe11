"""A real Kubernetes of two machines, in namespaces that nothing else on this machine can reach."""

import hashlib
import io
import json
import os
import signal
import subprocess
import tarfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import yaml

from tests.cluster.harness import eventually
from tests.deploy.engine import ROOT, run

PROGRAMS = ROOT / "build/kubernetes/bin"
"""Where `make test-kubernetes` installs them."""
CHART = ROOT / "deploy/chart"
MACHINES = "machine-1", "machine-2"
REGISTRY = "10.99.0.1:5000"
BUSYBOX = f"{REGISTRY}/busybox:1"
_LIFE_SECONDS, _VOLUMES_EACH = 1800, 10


class Kubernetes:
    def __init__(self, folder):
        self.folder, self._network = folder, None
        # Nothing of the developer's own cluster, or of any proxy, is passed on.
        self.environment = {
            "PATH": f"{PROGRAMS}:{os.environ['PATH']}:/usr/sbin:/sbin",
            "HOME": str(folder),
            "KUBECONFIG": str(folder / "kubeconfig"),
        }

    def start(self):
        namespaces = "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"
        script = Path(__file__).with_name("network.sh"), str(_LIFE_SECONDS), str(len(MACHINES))
        self._network = subprocess.Popen(
            ["unshare", *namespaces, *script], cwd=self.folder, env=self.environment
        )

        def ready():
            assert self._network.poll() is None, "network.sh has failed"
            listed = (self.folder / "logs/machine-1").exists() and self.kubectl("get", "nodes")
            return listed and listed.count(" Ready ") == len(MACHINES)

        eventually(ready, 240)
        self.push(busybox_image(self.folder / "busybox.tar"), BUSYBOX)
        self._offer_volumes()

    def stop(self):
        if self._network and self._network.poll() is None:
            # When a namespace's first process has gone, so have all the others.
            for first in psutil.Process(self._network.pid).children():
                first.kill()
            self._network.wait()

    def inside(self, *command, variables=(), **options):
        """Run a program of this machine on the cluster's network."""
        enter = "nsenter", f"--net=/proc/{self._network.pid}/ns/net"
        return run(*enter, *command, env=self.environment | dict(variables), **options)

    def kubectl(self, *words, **options):
        return self.inside("kubectl", *words, **options).stdout

    def get(self, *words):
        return json.loads(self.kubectl("get", *words, "--output=json"))

    def apply(self, *objects):
        self.kubectl("apply", "--filename=-", input=yaml.safe_dump_all(objects))

    def helm(self, verb, release, values, *words, **options):
        command = "helm", verb, release, CHART, "--values=-", "--wait", "--timeout=4m", *words
        return self.inside(*command, input=yaml.safe_dump(values), **options)

    def push(self, archive, image):
        """Put an image into the cluster's registry."""
        options = "--insecure-policy", "copy", "--dest-tls-verify=false", "--dest-compress-level=1"
        self.inside("skopeo", *options, f"docker-archive:{archive}", f"docker://{image}")

    def pods(self, role, namespace="default"):
        selector = f"--selector=app.kubernetes.io/component={role}"
        return self.get("pods", selector, "--namespace", namespace)["items"]

    def pod_on(self, machine, role):
        (pod,) = (pod for pod in self.pods(role) if pod["spec"]["nodeName"] == machine)
        return pod

    def start_pod(self, name, machine, image=BUSYBOX):
        """A pod that only sleeps. Returns it once it runs."""
        container = {"name": "main", "image": image, "imagePullPolicy": "Always"}
        spec = {"nodeName": machine, "containers": [container], "terminationGracePeriodSeconds": 0}
        self.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec})
        self.kubectl("wait", f"pod/{name}", "--for=condition=Ready", "--timeout=3m")
        return self.get("pod", name)

    def shell(self, pod, script):
        return self.kubectl(
            "exec", pod, "--", "/bin/busybox", "sh", "-eo", "pipefail", "-c", script
        )

    @contextmanager
    def frozen(self, pod):
        """Stop the process of a pod's container, as if it had hung."""
        container = pod["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
        (process,) = (
            own
            for own in psutil.Process(self._network.pid).children(recursive=True)
            if container in _control_groups(own)
        )
        process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGCONT)

    def report(self):
        """What a person would look at first, after a failure."""
        listings = ("pods", "--output=wide"), ("events", "--field-selector=type=Warning")
        parts = [self.kubectl("get", *words, "--all-namespaces") for words in listings]
        for pod in self.get("pods", "--all-namespaces")["items"]:
            if not all(own["ready"] for own in pod["status"].get("containerStatuses", ())):
                namespace, name = pod["metadata"]["namespace"], pod["metadata"]["name"]
                parts += name, self.kubectl("logs", "--tail=5", "-n", namespace, name, check=False)
        return "\n".join(parts)

    def _offer_volumes(self):
        """Folders on the machines, as the default class's volumes."""
        default = {"storageclass.kubernetes.io/is-default-class": "true"}
        objects = [
            {
                "apiVersion": "storage.k8s.io/v1",
                "kind": "StorageClass",
                "metadata": {"name": "local", "annotations": default},
                "provisioner": "kubernetes.io/no-provisioner",
                "volumeBindingMode": "WaitForFirstConsumer",
            }
        ]
        for machine in MACHINES:
            there = {"key": "kubernetes.io/hostname", "operator": "In", "values": [machine]}
            for number in range(_VOLUMES_EACH):
                (self.folder / machine / f"lib/volumes/{number}").mkdir(parents=True)
                spec = {
                    "storageClassName": "local",
                    "capacity": {"storage": "100Gi"},
                    "accessModes": ["ReadWriteOnce"],
                    "local": {"path": f"/var/lib/volumes/{number}"},
                    "nodeAffinity": {
                        "required": {"nodeSelectorTerms": [{"matchExpressions": [there]}]}
                    },
                }
                named = {"metadata": {"name": f"{machine}-{number}"}, "spec": spec}
                objects.append({"apiVersion": "v1", "kind": "PersistentVolume", **named})
        self.apply(*objects)


@contextmanager
def running(folder):
    """A cluster. Afterwards its processes, its files and its control groups are gone."""
    before, cluster = _container_groups(), Kubernetes(folder)
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.stop()
        # The kernel refuses to remove one that has processes.
        for group in sorted(_container_groups() - before, reverse=True):
            with suppress(OSError):
                group.rmdir()
        run("rm", "-rf", "--one-file-system", folder)


def busybox_image(path, text="busybox"):
    """A Docker archive of an image that sleeps, and has `text` in /text."""
    layer = _tar({"bin/busybox": Path("/bin/busybox").read_bytes(), "text": text.encode()})
    config = {
        "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[os.uname().machine],
        "os": "linux",
        "config": {"Entrypoint": ["/bin/busybox", "sleep", str(_LIFE_SECONDS)]},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"]},
    }
    documents = {
        "config.json": config,
        "manifest.json": [{"Config": "config.json", "Layers": ["layer.tar"]}],
    }
    path.write_bytes(
        _tar({"layer.tar": layer} | {n: json.dumps(d).encode() for n, d in documents.items()})
    )
    return path


def _tar(files):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(content), 0o755
            tar.addfile(entry, io.BytesIO(content))
    return archive.getvalue()


def _container_groups():
    """Those that containerd makes for Kubernetes, under either version of control groups."""
    roots = [*Path("/sys/fs/cgroup").glob("k8s.io"), *Path("/sys/fs/cgroup").glob("*/k8s.io")]
    return {group for root in roots for group in (root, *root.iterdir()) if group.is_dir()}


def _control_groups(process):
    with suppress(OSError):
        return Path(f"/proc/{process.pid}/cgroup").read_text()
    return ""
