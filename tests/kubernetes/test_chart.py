"""What the chart renders, with no cluster. It must agree with the Compose and Swarm files."""

import json
import subprocess
from functools import partial

import pytest
import yaml

from codedcache.coding.store import Store
from codedcache.web.app import VERSION
from codedcache_cli.deployment.cluster import Deployment
from codedcache_cli.nodes import service
from tests.deploy.engine import ROOT, run
from tests.kubernetes.cluster import CHART, PROGRAMS

pytestmark = pytest.mark.kubernetes
SITE_ALONE = "origin.enabled=false,site.origin=https://hub,site.name=branch,tokens.users=brought"
EVERYTHING = (
    "site.mirror.enabled=true,tls.secret=tls,tls.authority=tls,origin.ingress.enabled=true,"
    "origin.ingress.host=hub.example,monitoring.serviceMonitor=true,monitoring.alerts=true,"
    "monitoring.labels.release=ours"
)


def helm(*values, check=True, **options):
    settings = (f"--set={value}" for value in ("image.repository=image", *values))
    command = PROGRAMS / "helm", "template", "codedcache", CHART, "--namespace=ns", *settings
    return run(*command, "--values=-", check=check, **{"input": ""} | options)


def rendered(*values, **options):
    """By kind, and then by the name without the release's."""
    found = {}
    for own in filter(None, yaml.safe_load_all(helm(*values, **options).stdout)):
        name = own["metadata"]["name"].removeprefix("codedcache-")
        assert name not in found.setdefault(own["kind"], {})
        found[own["kind"]][name] = own
    return found


def pods(objects):
    kinds = (objects.get(kind, {}) for kind in ("StatefulSet", "DaemonSet", "Job"))
    return {name: own["spec"]["template"]["spec"] for kind in kinds for name, own in kind.items()}


def variables(pod):
    return {own["name"]: own.get("value") for own in pod["containers"][0]["env"]}


def settings(role, pod, monkeypatch):
    """As the node itself reads them from the pod's variables."""
    with monkeypatch.context() as patch:
        for name, value in variables(pod).items():
            patch.setenv(name, value or "given by the kubelet")
        return service(role).Settings(data_dir="/data")


def server_options(pod, number):
    """What the script of a server's pod would pass to the command."""
    script = pod["containers"][0]["command"][2].replace("exec codedcache serve storage", "echo")
    environment = variables(pod) | {"HOSTNAME": f"codedcache-server-{number}"}
    words = subprocess.check_output(["/bin/bash", "-c", script], env=environment, text=True).split()
    return dict(zip(words[::2], words[1::2], strict=True))


def store_values(store):
    shape = f"dataServers={store.data_servers}", f"parity={store.parity}", f"code={store.code}"
    return [f"origin.store.{value}" for value in (*shape, f"layout={store.layout}")]


def test_the_chart_has_the_projects_version_and_default_store(monkeypatch):
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == VERSION
    assert settings("coordinator", pods(rendered())["coordinator"], monkeypatch).store == Store()


@pytest.mark.parametrize(
    "store",
    [Store(), Store(1, 0), Store(15, 1), Store(8, 2, "msr"), Store(2, 1, "raid", "striped")],
    ids=str,
)
def test_it_has_the_nodes_and_the_tokens_that_compose_and_swarm_have(store, monkeypatch):
    objects, nodes = rendered(*store_values(store)), Deployment(store, 1, site=True).nodes
    found = pods(objects)
    assert objects["Service"].keys() == {node.service.removesuffix("-1") for node in nodes}
    assert settings("coordinator", found["coordinator"], monkeypatch).store == store
    for node in nodes:
        pod = found["server" if node.role == "storage" else node.role]
        mounted = [own["secret"]["secretName"] for own in pod["volumes"] if "secret" in own]
        assert mounted == [f"codedcache-{node.token}"]
    servers = [node for node in nodes if node.role == "storage"]
    assert objects["StatefulSet"]["server"]["spec"]["replicas"] == len(servers)
    for node in servers:
        pod = objects["Service"][node.service]["spec"]["selector"][
            "statefulset.kubernetes.io/pod-name"
        ]
        assert server_options(found["server"], pod.rpartition("-")[2]) == {
            "--name": node.options["name"],
            "--advertise": f"http://codedcache-{node.service}.ns.svc:8000",
        }
    assert objects["PodDisruptionBudget"]["server"]["spec"]["maxUnavailable"] == store.parity


def test_every_deployment_gives_a_node_the_same_time_to_stop(monkeypatch):
    default = service("user").Settings.model_fields["grace"].default
    pod = pods(rendered())["user"]
    assert (
        settings("user", pod, monkeypatch).grace == default < pod["terminationGracePeriodSeconds"]
    )
    for file in ("docker-compose.yml", "deploy/stack.yml"):
        user = yaml.safe_load((ROOT / file).read_text())["services"]["user-1"]
        assert user["stop_grace_period"] == f"{pod['terminationGracePeriodSeconds']}s"


def test_a_new_data_server_changes_no_other_servers_pod():
    assert pods(rendered())["server"] == pods(rendered("origin.store.dataServers=5"))["server"]


def test_only_the_mirror_runs_as_root_and_no_pod_can_write_its_image():
    found = pods(rendered(EVERYTHING))
    assert [name for name, pod in found.items() if not pod["securityContext"]["runAsUser"]] == [
        "mirror"
    ]
    for name, pod in found.items():
        (container,) = pod["containers"]
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        assert pod.get("automountServiceAccountToken", True) == (name == "tokens")


def test_a_site_alone_knows_only_the_users_token(monkeypatch):
    assert "operator" not in helm(SITE_ALONE).stdout.replace("operator: In", "")
    found = pods(rendered(SITE_ALONE))
    assert found.keys() == {"site", "user"}
    site = settings("site", found["site"], monkeypatch)
    assert (site.name, site.coordinator) == ("branch", "https://hub")


def test_with_tls_a_user_gets_the_authority_and_no_key(monkeypatch):
    pod = pods(rendered(EVERYTHING))["user"]
    user = settings("user", pod, monkeypatch)
    assert (user.coordinator, user.tls_key) == ("https://codedcache-site.ns.svc:8000", None)
    keys = [
        item["key"] for own in pod["volumes"] if "secret" in own for item in own["secret"]["items"]
    ]
    assert keys == ["ca.crt", "token"]


def test_brought_tokens_need_no_job_and_no_rights():
    assert rendered("tokens.make=false").keys().isdisjoint({"Job", "Role", "ServiceAccount"})


def test_values_reach_the_nodes_as_people_type_them(monkeypatch):
    typed = """
    origin:
      coordinator: {settings: {learn: off, upkeep: on, quiet-hours: 22:00-06:00, window: 0.5}}
    site: {users: {cache: 1.5Ti, share: off}}
    """
    found = pods(rendered(input=typed))
    read = partial(settings, monkeypatch=monkeypatch)
    coordinator, user = read("coordinator", found["coordinator"]), read("user", found["user"])
    assert (coordinator.learn, coordinator.upkeep, coordinator.window) == ("off", "on", 0.5)
    assert (coordinator.quiet_hours, user.cache, user.share) == ((1320, 360), 3 << 39, 0)


def test_the_schema_offers_each_of_the_coordinators_own_settings():
    schema = json.loads((CHART / "values.schema.json").read_text())
    for key in ("origin", "coordinator", "settings"):
        schema = schema["properties"][key]
    own = service("coordinator").Settings.__annotations__.keys() - Store.__annotations__.keys()
    assert schema["properties"].keys() == {name.replace("_", "-") for name in own}


def test_prometheus_is_pointed_at_every_service_and_given_the_rules():
    objects = rendered(EVERYTHING)
    monitor = objects["ServiceMonitor"]["nodes"]
    endpoints = {own["port"]: own for own in monitor["spec"]["endpoints"]}
    for own in objects["Service"].values():
        assert (
            monitor["spec"]["selector"]["matchLabels"].items() <= own["metadata"]["labels"].items()
        )
        credentials = endpoints[own["spec"]["ports"][0]["name"]]["authorization"]["credentials"]
        assert credentials == {"name": "codedcache-users-token", "key": "token"}
    rules = objects["PrometheusRule"]["alerts"]
    assert rules["spec"] == yaml.safe_load((CHART / "alerts.yml").read_text())
    assert (
        rules["metadata"]["labels"]["release"] == monitor["metadata"]["labels"]["release"] == "ours"
    )


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ("image.repository=", "Set image.repository"),
        ("site.user.cache=1GiB", "'user' not allowed"),
        ("site.users.cache=lots", "/site/users/cache"),
        ("site.users.share=10", "/site/users/share"),
        ("origin.store.parity=3", "/origin/store/parity"),
        ("origin.store.code=msr,origin.store.parity=1", "msr needs"),
        ("origin.serverUrl=http://one:8000", "/origin/serverUrl"),
        ("origin.ingress.enabled=true", "needs origin.ingress.host"),
        ("origin.enabled=false", "needs site.origin, site.name and tokens.users"),
        ("origin.enabled=false,site.enabled=false", "nothing to install"),
        ("site.origin=http://hub:8000", "another origin"),
        ("site.enabled=false,site.mirror.enabled=true", "The mirror is a site's user"),
        ("tls.secret=tls,site.users.share=unlimited", "sharing would undo tls.secret"),
    ],
)
def test_wrong_values_are_refused_with_the_cause(values, cause):
    refused = helm(values, check=False)
    assert refused.returncode
    assert cause in refused.stderr
