# shellcheck shell=bash
# What the tests share. Each runs from the repository's root, in a `restricted` namespace named after it.

set -euo pipefail
# shellcheck source=../bed/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../bed/lib.sh"
# shellcheck source=load.sh
source "$(dirname "${BASH_SOURCE[0]}")/load.sh"
require_inside

# How long anything may take. It only ends a test that has failed, so it allows for a busy machine.
TIMEOUT=300
WORK=$(mktemp -d "$HAMAVA_BED/test.XXXXXX")
namespaces=()

k() { kubectl --namespace "$NS" "$@"; }
ok() { echo "ok: $* (at $SECONDS s)"; }
fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# new_namespace NAME: makes it, and makes it the current one.
new_namespace() {
  NS=$1
  namespaces+=("$NS")
  kubectl delete namespace "$NS" --ignore-not-found --timeout "${TIMEOUT}s" >/dev/null
  kubectl create namespace "$NS" >/dev/null
  kubectl label namespace "$NS" pod-security.kubernetes.io/enforce=restricted >/dev/null
}

finish() {
  local status=$? job
  set +e
  for job in $(jobs -rp); do kill "$job"; done
  if ((status != 0)); then
    for NS in "${namespaces[@]}"; do
      k get hamavaclusters,pods,pvc
      k get events --field-selector involvedObject.kind=HamavaCluster --sort-by .eventTime | tail -n 25
      k logs --selector app.kubernetes.io/part-of=hamava --prefix --tail 6
    done
    kubectl logs deployment/hamava-operator --tail 15
  fi
  # In a bed that a person keeps running, a failure stays to be looked at.
  if ((status == 0)) || [[ ! -f $HAMAVA_BED/shared ]]; then
    kubectl delete namespace "${namespaces[@]}" --ignore-not-found --wait=false >/dev/null
  fi
  exit "$status"
}
trap finish EXIT

# same WHAT EXPECTED ACTUAL
same() { [[ $2 == "$3" ]] || fail "$1: expected '$2', found '$3'"; }

# becomes EXPECTED COMMAND...: repeats COMMAND until it prints just that.
becomes() {
  local deadline=$((SECONDS + TIMEOUT)) found
  until found=$("${@:2}" 2>&1) && [[ $found == "$1" ]]; do
    ((SECONDS < deadline)) || fail "${*:2}: expected '$1', found '$found'"
    sleep 1
  done
}

# refused PATTERN COMMAND...: COMMAND must fail, and say why.
refused() {
  local output
  if output=$("${@:2}" 2>&1); then fail "${*:2} was accepted"; fi
  [[ $output =~ $1 ]] || fail "${*:2}: expected '$1' in: $output"
}

# operator_with HELM_ARGUMENT...: changes the shared operator's release.
operator_with() { helm upgrade --install hamava charts/hamava --reset-values --wait "$@" >/dev/null; }
operator_pods() { kubectl get pods --selector app.kubernetes.io/component=operator -o jsonpath='{.items[*].metadata.name}'; }
stop_operator() {
  operator_with --set operator.replicas=0
  becomes "" operator_pods
}
# operator_metric POD NAME
operator_metric() { kubectl get --raw "/api/v1/namespaces/default/pods/$1:8080/proxy/metrics" | sed -n "s/^$2 //p"; }

# manifest CLUSTER FIELDS: a HamavaCluster with these fields of the spec, in YAML's flow style.
manifest() { echo "{apiVersion: hamava.io/v1alpha1, kind: HamavaCluster, metadata: {name: $1}, spec: {$2}}"; }
apply() { manifest "$@" | sed '1i---' | k apply -f - >/dev/null; }
# edit CLUSTER FIELDS
edit() { k patch hamavacluster "$1" --type merge --patch "spec: {$2}" >/dev/null; }
scale() { k scale hamavacluster "$1" --replicas "$2" >/dev/null; }
# field CLUSTER PATH
field() { k get hamavacluster "$1" -o "jsonpath={$2}"; }
# reason CLUSTER CONDITION
reason() { field "$1" ".status.conditions[?(@.type==\"$2\")].reason"; }
# replicas KIND CLUSTER PATH: that field of each of the replicas' pods or claims.
replicas() { k get "$1" --selector "hamava.io/cluster=$2,app.kubernetes.io/component=replica" -o "jsonpath={.items[*]$3}"; }
# own_status POD FILTER: a part of what the replica says of itself.
own_status() { curl -sSf -m 20 "http://$1.${1%-*}-replicas.$NS.svc.cluster.local:7001/v1/status" | jq -r "$2"; }

# hold OBJECT...: makes their deletion last until `release`.
hold() { for object; do k patch "$object" -p '{"metadata": {"finalizers": ["test.hamava.io/hold"]}}' >/dev/null; done; }
release() { for object; do k patch "$object" --type merge -p '{"metadata": {"finalizers": null}}' >/dev/null; done; }

# census CLUSTER: whether it is ready, and its size by each account.
census() {
  k get hamavaclusters,pods,pvc -o json | jq -r --arg name "$1" '
    def count($kind): map(select(.kind == $kind and (.metadata.name | test("^(data-)?\($name)-[0-9]+$")))) | length;
    .items | (.[] | select(.kind == "HamavaCluster" and .metadata.name == $name)) as $it
    | ($it.status.conditions[]? | select(.type == "Ready" and .observedGeneration == $it.metadata.generation)) as $ready
    | "\($ready.reason) spec=\($it.spec.replicas) members=\($it.status.members) pods=\(count("Pod")) claims=\(count("PersistentVolumeClaim"))"'
}

# settles CLUSTER SIZE: waits until the spec, the status, the pods, the claims and each replica agree.
settles() {
  local pod pods
  becomes "Ready spec=$2 members=$2 pods=$2 claims=$2" census "$1"
  pods=$(seq -s ' ' -f "$1-%g" 0 $(($2 - 1)))
  for pod in $pods; do
    becomes "member $pods" own_status "$pod" '[.role, .members[.cluster // ""][]?] | join(" ")'
  done
}

# degraded CLUSTER REASON PATTERN: waits for the condition, whose message matches, and for its Event.
degraded() {
  local message
  becomes "$2" reason "$1" Degraded
  message=$(field "$1" '.status.conditions[?(@.type=="Degraded")].message')
  [[ $message =~ $3 ]] || fail "expected '$3' in: $message"
  becomes Warning event_type "$1" "$2"
}
event_type() { k get events --field-selector "involvedObject.name=$1,reason=$2" -o 'jsonpath={.items[0].type}'; }
