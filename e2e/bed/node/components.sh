# shellcheck shell=bash
# The command lines of the Kubernetes components.

# start NAME COMMAND...: runs COMMAND in the background, with a log of its own.
start() {
  local name=$1
  shift
  {
    env --default-signal "$@" >"$HAMAVA_BED/logs/$name.log" 2>&1 ||
      echo "test bed: $name ended with status $?: $(tail -n 3 "$HAMAVA_BED/logs/$name.log")" >&2
  } &
}

start_containerd() {
  install -D -m 644 "$CONFIG/cni.conflist" /run/cni/net.d/bed.conflist
  start containerd containerd --config "$CONFIG/containerd.toml"
}

start_api_server() {
  # Not etcd's usual ports: those stay free for a test that starts an etcd of its own.
  local clients=http://127.0.0.1:12379 peers=http://127.0.0.1:12380
  if [[ -n ${HAMAVA_BED_STORE:-} ]]; then
    start store "$HAMAVA_BED_STORE"
    await 120 "the store" etcdctl --endpoints "$clients" endpoint health
  else
    start etcd etcd --data-dir /var/lib/etcd --log-level warn \
      --listen-client-urls "$clients" --advertise-client-urls "$clients" \
      --listen-peer-urls "$peers" --initial-advertise-peer-urls "$peers" --initial-cluster "default=$peers"
  fi
  start kube-apiserver kube-apiserver --etcd-servers "$clients" \
    --advertise-address "$NODE_IP" --bind-address "$NODE_IP" --service-cluster-ip-range "$SERVICE_RANGE" \
    --authorization-mode Node,RBAC --enable-admission-plugins NodeRestriction --client-ca-file "$PKI/ca.crt" \
    --tls-cert-file "$PKI/api-server.crt" --tls-private-key-file "$PKI/api-server.key" \
    --service-account-issuer https://kubernetes.default.svc.cluster.local \
    --service-account-key-file "$PKI/service-accounts.crt" \
    --service-account-signing-key-file "$PKI/service-accounts.key" \
    --kubelet-certificate-authority "$PKI/ca.crt" --kubelet-preferred-address-types InternalIP \
    --kubelet-client-certificate "$PKI/admin.crt" --kubelet-client-key "$PKI/admin.key" \
    --audit-policy-file "$CONFIG/audit.yaml" --audit-log-path "$HAMAVA_BED/logs/audit.jsonl" \
    --audit-log-maxsize 100 --audit-log-maxbackup 1
}

start_controllers() {
  start kube-controller-manager kube-controller-manager --kubeconfig "$PKI/controller-manager.kubeconfig" \
    --leader-elect=false --secure-port 0 --kube-api-qps 200 --kube-api-burst 400 \
    --use-service-account-credentials --service-account-private-key-file "$PKI/service-accounts.key" \
    --root-ca-file "$PKI/ca.crt" --flex-volume-plugin-dir /var/lib/kubelet/volume-plugins
  start kube-scheduler kube-scheduler --kubeconfig "$PKI/scheduler.kubeconfig" --leader-elect=false --secure-port 0
}

start_node() {
  start kubelet kubelet --config "$CONFIG/kubelet.yaml" --kubeconfig "$PKI/kubelet.kubeconfig" --node-ip "$NODE_IP" \
    --node-labels topology.kubernetes.io/region=bed,topology.kubernetes.io/zone=bed-a
  # The size of the connection table is machine-wide, and 0 leaves it alone.
  start kube-proxy kube-proxy --kubeconfig "$PKI/proxy.kubeconfig" --proxy-mode iptables --conntrack-max-per-core 0
  start coredns coredns -conf "$CONFIG/Corefile"
}
