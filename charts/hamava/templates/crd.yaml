{{- /* A template, because Helm never upgrades what is in a chart's crds/. Deleting a CRD deletes every cluster. */}}
{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/hamavacluster.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- $_ := set $crd.metadata "labels" (include "hamava.labels" . | fromYaml) }}
{{ toYaml $crd }}
{{- end }}
