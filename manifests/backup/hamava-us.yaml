# Founds a network to restore into. It has no gateways yet, because any write would make it refuse the backup.
apiVersion: hamava.io/v1alpha1
kind: HamavaCluster
metadata:
  name: us
spec:
  replicas: 4
  found: {}
  authoritySecret: us-authority
  gateway:
    replicas: 0
