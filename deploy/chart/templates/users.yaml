{{- if .Values.site.enabled -}}
{{- $own := .Values.site.users -}}
{{- $name := include "codedcache.name" . -}}
{{- $folder := printf "%s/%s/%s" $own.folder .Release.Namespace .Release.Name | clean -}}
{{- /* A volume's path cannot be changed, so another folder gets another volume. */ -}}
{{- $cache := printf "cache-%s" (sha256sum $folder | trunc 8) -}}
{{- $env := list
  (dict "name" "CODEDCACHE_NAME" "valueFrom" (dict "fieldRef" (dict "fieldPath" "spec.nodeName")))
  (dict "name" "POD_IP" "valueFrom" (dict "fieldRef" (dict "fieldPath" "status.podIP"))) -}}
{{- $settings := dict
  "coordinator" (include "codedcache.url" (list . "site")) "advertise" "http://$(POD_IP):8000"
  "cache" $own.cache "keep" $own.keep "share" $own.share -}}
{{- $volumes := list
  (dict "name" "data" "persistentVolumeClaim" (dict "claimName" (printf "%s-%s" $name $cache)))
  (dict "name" "folder" "hostPath" (dict "path" $folder "type" "DirectoryOrCreate")) -}}
# Each user's cache is a folder on its machine. The kubelet makes the folder for a hostPath, but
# gives it to the pod's group only as a local volume. So the pod mounts it in both ways, and needs
# no root. This one volume stands for that folder on every machine.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: {{ $name }}-{{ $cache }}
  labels: {{- include "codedcache.selector" (list . "user") | nindent 4 }}
spec:
  local: {path: {{ quote $folder }}}
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions: [{key: kubernetes.io/os, operator: In, values: [linux]}]
  accessModes: [ReadWriteMany]
  # Kubernetes does not enforce this. The users keep to their `cache` and `keep`.
  capacity: {storage: 1Gi}
  persistentVolumeReclaimPolicy: Retain
  # No such class exists, so no other claim takes the volume.
  storageClassName: {{ $name }}-{{ $cache }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{- include "codedcache.metadata" (list . "user" $cache) | nindent 2 }}
spec:
  volumeName: {{ $name }}-{{ $cache }}
  storageClassName: {{ $name }}-{{ $cache }}
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 1Gi}}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "codedcache.metadata" (list . "user") | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "codedcache.selector" (list . "user") | nindent 6 }}
  template: {{- include "codedcache.pod" (dict
    "root" . "role" "user" "values" $own "token" "users"
    "command" (list "codedcache" "serve" "user") "settings" $settings "env" $env
    "volumes" $volumes "mounts" (list (dict "name" "folder" "mountPath" "/mnt" "readOnly" true))
    "hostPort" (and .Values.site.mirror.enabled .Values.site.mirror.port)) | nindent 4 }}
---
{{ include "codedcache.service" (list . "user" "user" "ClusterIP") }}
  # A pod reaches the user on its own machine, and no other.
  internalTrafficPolicy: Local
{{- end }}
