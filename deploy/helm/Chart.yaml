apiVersion: v2
name: ringway
description: A layer-7 load balancer with consistent hashing and sticky sessions
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.25.0-0"
keywords: [proxy, load-balancer, consistent-hashing, sticky-sessions]
