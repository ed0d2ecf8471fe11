{{- $ingress := .Values.origin.ingress -}}
{{- if and .Values.origin.enabled $ingress.enabled -}}
{{- $services := dict $ingress.host "coordinator" -}}
{{- range include "codedcache.servers" . | splitList "" -}}
{{- $_ := set $services (printf "%s.%s" . $ingress.host) (printf "server-%s" .) -}}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {{- include "codedcache.metadata" (list . "origin") | nindent 2 }}
  annotations: {{ toJson $ingress.annotations }}
spec:
  {{- with $ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $ingress.tlsSecret }}
  tls:
    - secretName: {{ quote . }}
      hosts: {{ keys $services | sortAlpha | toJson }}
  {{- end }}
  rules:
    {{- range $host, $service := $services }}
    - host: {{ quote $host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ include "codedcache.name" $ }}-{{ $service }}
                port: {number: 8000}
    {{- end }}
{{- end }}
