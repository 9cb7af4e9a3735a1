# Founds the network. The operator makes its authority key, in the Secret us-authority.
apiVersion: hamava.io/v1alpha1
kind: HamavaCluster
metadata:
  name: us
spec:
  replicas: 4
  found: {}
