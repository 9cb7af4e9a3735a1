# shellcheck shell=bash
# The environment of everything inside the bed.

export PATH=$HAMAVA_BED/bin:$PATH:/usr/sbin:/sbin
export KUBECONFIG=$HAMAVA_BED/kubeconfig
# The clients would otherwise write to the home directory.
export KUBECACHEDIR=$HAMAVA_BED/cache/kubectl
export HELM_CACHE_HOME=$HAMAVA_BED/cache/helm HELM_CONFIG_HOME=$HAMAVA_BED/helm HELM_DATA_HOME=$HAMAVA_BED/helm
export CONTAINERD_NAMESPACE=k8s.io CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1
# No proxy can be reached from inside.
unset http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY
