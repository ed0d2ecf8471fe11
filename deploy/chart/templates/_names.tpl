{{/* What things are called, and where they are reached. Unless it says otherwise, each takes the root. */}}

{{/* The beginning of every name. It leaves room for the longest role and a StatefulSet's hash. */}}
{{- define "codedcache.name" -}}
{{- $name := contains "codedcache" .Release.Name | ternary .Release.Name (printf "%s-codedcache" .Release.Name) -}}
{{- if gt (len $name) 40 -}}
{{- fail "The release's name is too long for the names of its pods; use at most 29 characters." -}}
{{- end -}}
{{- $name | replace "." "-" -}}
{{- end -}}

{{/* Takes (list root role). */}}
{{- define "codedcache.selector" -}}
app.kubernetes.io/name: codedcache
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* Takes (list root role), or (list root role name) if the object is not named after its role. */}}
{{- define "codedcache.metadata" -}}
{{- $root := first . -}}
name: {{ include "codedcache.name" $root }}-{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "codedcache.selector" (slice . 0 2) | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end -}}

{{/* Takes (list root "operator") or (list root "users"). */}}
{{- define "codedcache.secret" -}}
{{- get (first .).Values.tokens (last .) | default (printf "%s-%s-token" (include "codedcache.name" (first .)) (last .)) -}}
{{- end -}}

{{/* Takes (list root role). A user's readers are on its own machine, so it serves plain HTTP. */}}
{{- define "codedcache.scheme" -}}
{{- if and (first .).Values.tls.secret (ne (last .) "user") }}https{{ else }}http{{ end -}}
{{- end -}}

{{/* Takes (list root service). */}}
{{- define "codedcache.host" -}}
{{ include "codedcache.name" (first .) }}-{{ last . }}.{{ (first .).Release.Namespace }}.svc
{{- end -}}

{{/* Takes (list root service). */}}
{{- define "codedcache.url" -}}
{{ include "codedcache.scheme" . }}://{{ include "codedcache.host" . }}:8000
{{- end -}}

{{/* The servers' letters in the order of their pods. The parity is first, so that a store can grow. */}}
{{- define "codedcache.letters" -}}
{{ substr 0 (int .Values.origin.store.parity) "pq" }}abcdefghijklmno
{{- end -}}

{{/* Those of them that the store has. */}}
{{- define "codedcache.servers" -}}
{{- $store := .Values.origin.store -}}
{{ include "codedcache.letters" . | trunc (add $store.dataServers $store.parity | int) }}
{{- end -}}

{{/* Where every node reaches a server, with {name} for its letter. */}}
{{- define "codedcache.serverUrl" -}}
{{- $ingress := .Values.origin.ingress -}}
{{- if .Values.origin.serverUrl -}}
{{ .Values.origin.serverUrl }}
{{- else if $ingress.enabled -}}
http{{ if $ingress.tlsSecret }}s{{ end }}://{name}.{{ $ingress.host }}
{{- else -}}
{{ include "codedcache.url" (list . "server-{name}") }}
{{- end -}}
{{- end -}}
