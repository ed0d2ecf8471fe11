#!/usr/bin/env bash
# Usage: machine.sh N MACHINES, as network.sh starts it.
#
# One Kubernetes node, with its own containerd. Its /var/lib, /var/log and /etc/containerd are the
# folders lib, log and etc of ./machine-N. Its kubelet admits anyone, so the network must be closed.
set -euo pipefail
name=machine-$1 address=10.99.0.1$1 hub=10.99.0.1
mkdir -p "$name"/{lib,log,etc/{cni,certs.d/$hub:5000}}
hostname "$name"
mount -t tmpfs none /run
mount --bind "$name/lib" /var/lib
mount --bind "$name/log" /var/log
mkdir -p /etc/containerd
mount --bind "$name/etc" /etc/containerd
# The kubelet sets these, and they hold for the real machine. It is given copies.
for key in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops,keys/root_max{keys,bytes}}; do
  cat "/proc/sys/$key" > "/run/${key//\//.}"
  mount --bind "/run/${key//\//.}" "/proc/sys/$key"
done
mount --make-rshared /

ip link set lo up
ip address add "$address/24" dev eth0
ip link set eth0 up
ip route add default via $hub
for other in $(seq "$2"); do
  [[ $other == "$1" ]] || ip route add "10.88.$other.0/24" via "10.99.0.1$other"
done

cd /etc/containerd
cat > cni/pods.conflist << END
{"cniVersion": "0.4.0", "name": "pods", "plugins": [
  {"type": "ptp", "ipam": {"type": "host-local", "subnet": "10.88.$1.0/24", "routes": [{"dst": "0.0.0.0/0"}]}},
  {"type": "portmap", "capabilities": {"portMappings": true}}]}
END
cat > "certs.d/$hub:5000/hosts.toml" << END
server = "http://$hub:5000"
[host."http://$hub:5000"]
END
cat > config.toml << END
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "$hub:5000/busybox:1"
restrict_oom_score_adj = true
cni = {bin_dir = "/usr/lib/cni", conf_dir = "/etc/containerd/cni"}
registry = {config_path = "/etc/containerd/certs.d"}
END
cat > kubelet.yaml << END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
clusterDNS: [$hub]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: /run/plugins
# The real machine's disk, swap and control groups are not the kubelet's to manage.
evictionHard: {nodefs.available: "0%", imagefs.available: "0%"}
imageGCHighThresholdPercent: 100
failSwapOn: false
failCgroupV1: false
cgroupsPerQOS: false
enforceNodeAllocatable: []
oomScoreAdj: 0
END

containerd &> /var/log/containerd &
kube-proxy --kubeconfig "$KUBECONFIG" --cluster-cidr 10.88.0.0/16 --oom-score-adj 0 \
  --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 \
  --conntrack-tcp-timeout-close-wait 0 &> /var/log/kube-proxy &
for _ in $(seq 300); do
  [[ ! -S /run/containerd/containerd.sock ]] || break
  sleep 0.2
done
kubelet --kubeconfig "$KUBECONFIG" --config kubelet.yaml --node-ip "$address" &> /var/log/kubelet &
wait
