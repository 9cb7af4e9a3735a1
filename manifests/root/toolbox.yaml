# A pod in which to run `hamava` with a region's key: kubectl exec hamava-toolbox -- hamava root
# Set the image, the seeds, the ConfigMap and the Secret to your cluster's. Delete the pod afterwards, since it holds the key.
apiVersion: v1
kind: Pod
metadata:
  name: hamava-toolbox
spec:
  restartPolicy: Never
  activeDeadlineSeconds: 86400
  terminationGracePeriodSeconds: 1
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    fsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: toolbox
      image: hamava:0.1.0
      # The image has no shell and no `sleep`, so this waits for input that never comes.
      args: [keygen, --show, /dev/stdin]
      stdin: true
      env:
        - name: HAMAVA_SEEDS
          value: us-0.us-replicas:7000,us-1.us-replicas:7000,us-2.us-replicas:7000,us-3.us-replicas:7000
        - name: HAMAVA_KEY_FILE
          value: /region/key
        - name: HAMAVA_AUTHORITY
          valueFrom:
            configMapKeyRef: {name: us-region-key, key: authority}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: region, mountPath: /region}
        - {name: scratch, mountPath: /tmp}
  volumes:
    - name: region
      secret: {secretName: us-region-key, defaultMode: 0440}
    - name: scratch
      emptyDir: {}
