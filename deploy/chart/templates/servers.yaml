{{- if .Values.origin.enabled -}}
{{- $own := .Values.origin.servers -}}
{{- $servers := include "codedcache.servers" . -}}
{{- /* A pod's number picks its letter. */ -}}
{{- $script := `name=${LETTERS:${HOSTNAME##*-}:1}; exec codedcache serve storage --name "${name^}" --advertise "${URL//'{name}'/$name}"` -}}
{{- $env := list
  (dict "name" "LETTERS" "value" (include "codedcache.letters" .))
  (dict "name" "URL" "value" (include "codedcache.serverUrl" .)) -}}
{{- /*
A server is ready once the coordinator has reached it, but an Ingress or a load balancer may call only
ready pods. Behind one, an upgrade gives each server ten seconds to join before it takes the next.
*/ -}}
{{- $fronted := or .Values.origin.ingress.enabled .Values.origin.serverUrl -}}
{{ include "codedcache.statefulSet" (dict
  "root" . "role" "server" "values" $own "token" "operator" "replicas" (len $servers)
  "command" (list "bash" "-c" $script) "env" $env
  "probe" (and $fronted "live") "minReadySeconds" (and $fronted 10)
  "settings" (dict "coordinator" (include "codedcache.url" (list . "coordinator")))) }}
      topologySpreadConstraints:
        - topologyKey: {{ $own.topologyKey | quote }}
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels: {{- include "codedcache.selector" (list . "server") | nindent 14 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "codedcache.metadata" (list . "server") | nindent 2 }}
spec:
  maxUnavailable: {{ min $own.maxUnavailable .Values.origin.store.parity }}
  selector:
    matchLabels: {{- include "codedcache.selector" (list . "server") | nindent 6 }}
{{- range $number, $letter := splitList "" $servers }}
---
{{ include "codedcache.service" (list $ "server" (printf "server-%s" $letter) $.Values.origin.serviceType) }}
    statefulset.kubernetes.io/pod-name: {{ include "codedcache.name" $ }}-server-{{ $number }}
{{- end }}
{{- end }}
