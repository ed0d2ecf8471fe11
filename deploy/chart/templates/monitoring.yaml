{{- $own := .Values.monitoring -}}
{{- if $own.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "codedcache.metadata" (list . "monitoring" "nodes") | nindent 2 }}
  {{- with $own.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: codedcache
      app.kubernetes.io/instance: {{ quote .Release.Name }}
  # Each Service's port is named after its scheme.
  endpoints:
    {{- range list "http" (include "codedcache.scheme" (list . "site")) | uniq }}
    - port: {{ . }}
      scheme: {{ . }}
      authorization:
        credentials: {name: {{ include "codedcache.secret" (list $ "users") | quote }}, key: token}
      {{- if eq . "https" }}
      tlsConfig:
        # Prometheus calls a pod by its address, and all of them have the same certificate.
        serverName: {{ include "codedcache.host" (list $ (ternary "coordinator" "site" $.Values.origin.enabled)) }}
        {{- with $.Values.tls.authority }}
        ca: {secret: {name: {{ quote . }}, key: ca.crt}}
        {{- end }}
      {{- end }}
    {{- end }}
{{- end }}
{{- if $own.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "codedcache.metadata" (list . "monitoring" "alerts") | nindent 2 }}
  {{- with $own.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec: {{- .Files.Get "alerts.yml" | nindent 2 }}
{{- end }}
