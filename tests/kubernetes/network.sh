#!/usr/bin/env bash
# Usage: network.sh SECONDS MACHINES, in an empty folder, as the first process of new namespaces.
#
# A closed network, 10.99.0.0/24, with Kubernetes's control plane, its name server, an Ingress
# controller and a registry at 10.99.0.1. Machine N is 10.99.0.1N, and its pods have 10.88.N.0/24.
# No route leads out.
# Everything ends with this process, which ends by itself after SECONDS.
set -euo pipefail
here=$(dirname "$0") state=$PWD hub=10.99.0.1
mkdir logs
start() { "$@" &> "logs/$1" & }

# This hides the real machine's Docker and containerd.
mount -t tmpfs none /run
ip link set lo up
ip link add lan type bridge
ip address add $hub/24 dev lan
ip link set lan up
echo 1 > /proc/sys/net/ipv4/ip_forward
echo 0 > /proc/sys/net/ipv4/conf/all/send_redirects

openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=kubernetes -keyout api.key -out api.crt \
  -addext "subjectAltName=IP:$hub,IP:10.96.0.1" 2> /dev/null
token=$(openssl rand -hex 16)
echo "$token,admin,admin,system:masters" > tokens.csv
export KUBECONFIG=$state/kubeconfig
cat > kubeconfig << END
apiVersion: v1
kind: Config
clusters: [{name: test, cluster: {server: "https://$hub:6443", certificate-authority: $state/api.crt}}]
users: [{name: admin, user: {token: "$token"}}]
contexts: [{name: test, context: {cluster: test, user: admin}}]
current-context: test
END
chmod 600 kubeconfig
cat > registry.yml << END
version: 0.1
storage: {filesystem: {rootdirectory: $state/registry}}
http: {addr: "$hub:5000"}
END
cat > Corefile << END
cluster.local {
  bind $hub
  kubernetes cluster.local {
    kubeconfig $KUBECONFIG test
  }
}
. {
  bind $hub
  template IN A ingress.test {
    answer "{{ .Name }} 60 IN A $hub"
  }
  template ANY ANY {
    rcode NXDOMAIN
  }
}
END

start docker-registry serve registry.yml
# Its data is thrown away, and on a busy disk its syncs would time out.
start etcd --data-dir /run/etcd
start kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $hub \
  --tls-cert-file api.crt --tls-private-key-file api.key --token-auth-file tokens.csv \
  --authorization-mode RBAC --service-cluster-ip-range 10.96.0.0/24 \
  --service-account-issuer https://$hub:6443 --service-account-key-file api.key \
  --service-account-signing-key-file api.key --kubelet-preferred-address-types InternalIP
for _ in $(seq 120); do
  ! kubectl get --raw /readyz &> /dev/null || break
  sleep 1
done
start kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --root-ca-file api.crt \
  --service-account-private-key-file api.key --flex-volume-plugin-dir /run/plugins
start kube-scheduler --kubeconfig kubeconfig --leader-elect=false
start coredns -conf Corefile
start traefik --global.checknewversion=false --providers.kubernetesingress \
  --entrypoints.secure.address=$hub:443 --entrypoints.secure.http.tls \
  --serverstransport.insecureskipverify

for n in $(seq "$2"); do
  ip netns add "machine-$n"
  ip link add "machine-$n" type veth peer eth0 netns "machine-$n"
  ip link set "machine-$n" master lan up
  ip route add "10.88.$n.0/24" via "10.99.0.1$n"
  nsenter --net="/run/netns/machine-$n" unshare --mount --uts --pid --fork --mount-proc \
    "$here/machine.sh" "$n" "$2" &> "logs/machine-$n" &
done
ip route add 10.96.0.0/24 via 10.99.0.11
sleep "$1"
