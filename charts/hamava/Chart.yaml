apiVersion: v2
name: hamava
description: The operator of Hamava, a key-value store that tolerates Byzantine faults across regions
type: application
version: 0.1.0
appVersion: 0.1.0
# Gateways use the sleep action of preStop hooks.
kubeVersion: ">=1.30.0-0"
keywords: [database, key-value, bft, etcd, operator]
