apiVersion: v2
name: codedcache
description: An erasure-coded store, and sites whose machines cache it, with coded caching.
type: application
version: 0.3.0
appVersion: 0.3.0
# A Service that stays on the caller's machine is stable from here on.
kubeVersion: ">=1.26.0-0"
