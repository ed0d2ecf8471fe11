{{- if .Values.origin.enabled -}}
{{- $own := .Values.origin.coordinator -}}
{{- $store := .Values.origin.store -}}
{{- $settings := dict "data-servers" $store.dataServers "parity" $store.parity "code" $store.code "layout" $store.layout -}}
{{- /* For commands that are run with `kubectl exec`. */ -}}
{{- $_ := set $settings "url" (include "codedcache.url" (list . "coordinator")) -}}
{{- range $name, $value := $own.settings }}{{ $_ := set $settings $name $value }}{{ end -}}
{{- /* It must get calls however many servers are down, and some Ingresses call only ready pods. */ -}}
{{ include "codedcache.statefulSet" (dict
  "root" . "role" "coordinator" "values" $own "token" "operator" "replicas" 1 "probe" "live"
  "command" (list "codedcache" "serve" "coordinator") "settings" $settings) }}
---
{{ include "codedcache.service" (list . "coordinator" "coordinator" .Values.origin.serviceType) }}
{{- end }}
