{{/* What the pods of all roles have in common. */}}

{{/* The start of a pod's spec. Takes (list root values), where those have its nodeSelector and tolerations. */}}
{{- define "codedcache.placement" -}}
# A Service called codedcache would otherwise set CODEDCACHE_PORT.
enableServiceLinks: false
imagePullSecrets: {{ (first .).Values.image.pullSecrets | toJson }}
nodeSelector: {{ (last .).nodeSelector | toJson }}
tolerations: {{ (last .).tolerations | toJson }}
{{- end -}}

{{- define "codedcache.unprivileged" -}}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{/* The start of a container. Takes the root. */}}
{{- define "codedcache.container" -}}
{{- $image := .Values.image -}}
{{- $repository := required "Set image.repository to where you have pushed the image." $image.repository -}}
image: {{ printf "%s:%s" $repository ($image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{/*
A node's pod, as the `template` of its workload. Takes a dictionary:

  root, role
  values     the role's, with its resources, nodeSelector and tolerations
  token      "operator" or "users"
  command    what its container runs
  settings   options of `codedcache serve`, which become variables
  probe      "live" if its pod is to count as ready as soon as it answers
  env, volumes, mounts, hostPort    what it needs besides, if anything
*/}}
{{- define "codedcache.pod" -}}
{{- $values := .root.Values -}}
{{- $scheme := include "codedcache.scheme" (list .root .role) -}}
{{- $settings := dict "patience" $values.patience "grace" $values.grace "token-file" "/etc/codedcache/token/token" -}}
{{- $secrets := dict "token" (dict "secretName" (include "codedcache.secret" (list .root .token)) "items" (list (dict "key" "token" "path" "token"))) -}}
{{- if eq $scheme "https" -}}
{{- $settings = merge $settings (dict "tls-cert" "/etc/codedcache/tls/tls.crt" "tls-key" "/etc/codedcache/tls/tls.key") -}}
{{- $_ := set $secrets "tls" (dict "secretName" $values.tls.secret) -}}
{{- end -}}
{{- with $values.tls.authority -}}
{{- $_ := set $settings "tls-ca" "/etc/codedcache/authority/ca.crt" -}}
{{- /* The same Secret may hold a key, which a user must not get. */ -}}
{{- $_ := set $secrets "authority" (dict "secretName" . "items" (list (dict "key" "ca.crt" "path" "ca.crt"))) -}}
{{- end -}}
{{- range $name, $value := .settings }}{{ $_ := set $settings $name $value }}{{ end -}}
metadata:
  labels: {{- include "codedcache.selector" (list .root .role) | nindent 4 }}
spec:
  {{- include "codedcache.placement" (list .root .values) | nindent 2 }}
  {{- include "codedcache.unprivileged" . | nindent 2 }}
  automountServiceAccountToken: false
  terminationGracePeriodSeconds: {{ add $values.grace 5 }}
  containers:
    - name: {{ .role }}
      {{- include "codedcache.container" .root | nindent 6 }}
      command: {{ toJson .command }}
      env:
        {{- range .env }}
        - {{ toJson . }}
        {{- end }}
        {{- range $name, $value := $settings }}
        - name: CODEDCACHE_{{ $name | upper | replace "-" "_" }}
          {{- /* YAML reads on and off as true and false. */}}
          value: {{ if kindIs "bool" $value }}{{ ternary "on" "off" $value | quote }}{{ else }}{{ quote $value }}{{ end }}
        {{- end }}
      ports:
        - name: {{ $scheme }}
          containerPort: 8000
          {{- with .hostPort }}
          hostPort: {{ . }}
          {{- end }}
      startupProbe:
        httpGet: {path: /health/live, port: 8000, scheme: {{ upper $scheme }}}
        periodSeconds: 2
        failureThreshold: 150
      livenessProbe:
        httpGet: {path: /health/live, port: 8000, scheme: {{ upper $scheme }}}
        timeoutSeconds: 10
        # A node that does not answer would not finish its work either.
        terminationGracePeriodSeconds: 1
      readinessProbe:
        httpGet: {path: /health/{{ .probe | default "ready" }}, port: 8000, scheme: {{ upper $scheme }}}
        periodSeconds: 2
        timeoutSeconds: 5
      resources: {{ toJson .values.resources }}
      volumeMounts:
        - {name: data, mountPath: /data}
        - {name: tmp, mountPath: /tmp}
        {{- range $name, $_ := $secrets }}
        - {name: {{ $name }}, mountPath: /etc/codedcache/{{ $name }}, readOnly: true}
        {{- end }}
        {{- range .mounts }}
        - {{ toJson . }}
        {{- end }}
  volumes:
    - {name: tmp, emptyDir: {}}
    {{- range $name, $secret := $secrets }}
    - {name: {{ $name }}, secret: {{ toJson $secret }}}
    {{- end }}
    {{- range .volumes }}
    - {{ toJson . }}
    {{- end }}
{{- end -}}

{{/* A StatefulSet, which gives each pod a volume. Takes what `codedcache.pod` does, `replicas` and `minReadySeconds`. */}}
{{- define "codedcache.statefulSet" -}}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "codedcache.metadata" (list .root .role) | nindent 2 }}
spec:
  serviceName: {{ include "codedcache.name" .root }}-{{ .role }}
  replicas: {{ .replicas }}
  # The pods start together. An upgrade still replaces one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: {{ .minReadySeconds | default 0 }}
  selector:
    matchLabels: {{- include "codedcache.selector" (list .root .role) | nindent 6 }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ .values.volume.size | quote }}}}
        {{- with .values.volume.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  template: {{- include "codedcache.pod" . | nindent 4 }}
{{- end -}}

{{/* A Service, which ends with its selector. Takes (list root role name type). */}}
{{- define "codedcache.service" -}}
{{- $scheme := include "codedcache.scheme" (slice . 0 2) -}}
apiVersion: v1
kind: Service
metadata: {{- include "codedcache.metadata" (slice . 0 3) | nindent 2 }}
spec:
  type: {{ last . }}
  # Nodes become ready by reaching each other, and one that is not ready answers with the reason.
  publishNotReadyAddresses: true
  ports:
    - {name: {{ $scheme }}, appProtocol: {{ $scheme }}, port: 8000}
  selector: {{- include "codedcache.selector" (slice . 0 2) | nindent 4 }}
{{- end -}}
