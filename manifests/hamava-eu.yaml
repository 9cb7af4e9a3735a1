# Joins the network of the HamavaCluster us in the same namespace, and waits for it if need be.
apiVersion: hamava.io/v1alpha1
kind: HamavaCluster
metadata:
  name: eu
spec:
  replicas: 4
  join:
    cluster: us
