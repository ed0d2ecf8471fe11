{{- $own := .Values.site.mirror -}}
{{- if $own.enabled -}}
# It is apart from the user's pod, so that it outlives a user that hangs. containerd is sent to the
# machine's port, which refuses at once without a user. The users' Service would be silent then.
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "codedcache.metadata" (list . "mirror") | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "codedcache.selector" (list . "mirror") | nindent 6 }}
  template:
    metadata:
      labels: {{- include "codedcache.selector" (list . "mirror") | nindent 8 }}
    spec:
      {{- include "codedcache.placement" (list . .Values.site.users) | nindent 6 }}
      automountServiceAccountToken: false
      # containerd's folder is root's. The pod has no capabilities, and can write nothing else.
      securityContext:
        runAsUser: 0
        runAsGroup: 0
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mirror
          {{- include "codedcache.container" . | nindent 10 }}
          command: [codedcache, mirror, "http://$(HOST_IP):{{ $own.port }}", --folder=/certs.d, --wait={{ $own.wait }}]
          env:
            - {name: HOST_IP, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
            - {name: CODEDCACHE_TOKEN_FILE, value: /etc/codedcache/token/token}
          resources: {{ toJson $own.resources }}
          volumeMounts:
            - {name: certs, mountPath: /certs.d}
            - {name: token, mountPath: /etc/codedcache/token, readOnly: true}
      volumes:
        - {name: certs, hostPath: {path: {{ quote $own.folder }}, type: DirectoryOrCreate}}
        - name: token
          secret:
            secretName: {{ include "codedcache.secret" (list . "users") | quote }}
            items: [{key: token, path: token}]
{{- end }}
