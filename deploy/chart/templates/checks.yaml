{{- /* The rules that span several values. values.schema.json has those for each one. */ -}}
{{- $origin := .Values.origin -}}
{{- $site := .Values.site -}}
{{- if not (or $origin.enabled $site.enabled) -}}
{{- fail "There is nothing to install; set origin.enabled or site.enabled." -}}
{{- end -}}

{{- if $origin.enabled -}}
{{- $store := $origin.store -}}
{{- if and (eq $store.code "msr") (or (ne (int $store.parity) 2) (gt (int $store.dataServers) 8)) -}}
{{- fail "The code msr needs an origin.store.parity of 2, and at most 8 data servers." -}}
{{- end -}}
{{- if and $origin.ingress.enabled (not $origin.ingress.host) -}}
{{- fail "An Ingress needs origin.ingress.host." -}}
{{- end -}}
{{- if and $site.enabled $site.origin -}}
{{- fail "site.origin names another origin than this release's; set origin.enabled to false." -}}
{{- end -}}
{{- else if not (and $site.origin $site.name .Values.tokens.users) -}}
{{- fail "A site without an origin needs site.origin, site.name and tokens.users, which names a Secret with that origin's users' token." -}}
{{- end -}}

{{- if and $site.enabled .Values.tls.secret $site.users.share (ne (toString $site.users.share) "off") -}}
{{- fail "Users serve plain HTTP, so sharing would undo tls.secret; turn off site.users.share, or install the site as its own release with only tls.authority." -}}
{{- end -}}
{{- if and $site.mirror.enabled (not $site.enabled) -}}
{{- fail "The mirror is a site's user; set site.enabled, or turn off site.mirror.enabled." -}}
{{- end -}}
