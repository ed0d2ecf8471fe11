{{- if .Values.site.enabled -}}
{{- $site := .Values.site -}}
{{- $settings := dict
  "name" ($site.name | default "local")
  "coordinator" ($site.origin | default (include "codedcache.url" (list . "coordinator")))
  "advertise" (include "codedcache.url" (list . "site"))
  "url" (include "codedcache.url" (list . "site"))
  "spool" $site.spool -}}
{{ include "codedcache.statefulSet" (dict
  "root" . "role" "site" "values" $site "token" "users" "replicas" 1
  "command" (list "codedcache" "serve" "site") "settings" $settings) }}
---
{{ include "codedcache.service" (list . "site" "site" "ClusterIP") }}
{{- end }}
