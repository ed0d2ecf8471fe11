{{- if and .Values.origin.enabled .Values.tokens.make -}}
{{- $name := printf "%s-tokens" (include "codedcache.name" .) -}}
{{- $secrets := list (include "codedcache.secret" (list . "operator")) (include "codedcache.secret" (list . "users")) -}}
{{- $hook := dict "helm.sh/hook" "pre-install,pre-upgrade" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" -}}
# A job makes the Secrets, and they are no part of the release. So neither an upgrade nor a tool
# that renders the chart anew can change them, and Helm's own records hold no token.
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "codedcache.metadata" (list . "tokens") | nindent 2 }}
  annotations: {{ toJson $hook }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "codedcache.metadata" (list . "tokens") | nindent 2 }}
  annotations: {{ toJson $hook }}
rules:
  - {apiGroups: [""], resources: [secrets], verbs: [get], resourceNames: {{ toJson $secrets }}}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "codedcache.metadata" (list . "tokens") | nindent 2 }}
  annotations: {{ toJson $hook }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: batch/v1
kind: Job
metadata: {{- include "codedcache.metadata" (list . "tokens") | nindent 2 }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "1") $hook | toJson }}
spec:
  backoffLimit: 1
  template:
    metadata:
      labels: {{- include "codedcache.selector" (list . "tokens") | nindent 8 }}
    spec:
      {{- include "codedcache.placement" (list . .Values.origin.coordinator) | nindent 6 }}
      {{- include "codedcache.unprivileged" . | nindent 6 }}
      serviceAccountName: {{ $name }}
      restartPolicy: Never
      containers:
        - name: tokens
          {{- include "codedcache.container" . | nindent 10 }}
          command: {{ concat (list "make-secrets") $secrets | toJson }}
          resources:
            requests: {cpu: 10m, memory: 64Mi}
{{- end }}
