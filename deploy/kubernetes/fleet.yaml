# A fleet of loops. Pod dapctl-N reads dapctl-N.toml, has its own key and volume, and admits only the client plant-N.
# The Secret dapctl-keys and the ConfigMap dapctl-clients come first: see docs/deployment.md.

apiVersion: v1
kind: ConfigMap
metadata:
  name: dapctl-loops
data:
  dapctl-0.toml: |
    [plant]
    states = 2
    inputs = 1
    period = 10.0
    u_min = 0.0
    u_max = 100.0
    u_rest = 30.0
    setpoint = [45.0, 35.0]

    [service]
    bind = "tcp://0.0.0.0:5557"
    metrics = "0.0.0.0:9557"
    state_dir = "/var/lib/dapctl/state"
    key = "/etc/dapctl/daemon.key_secret"
    allowed_keys = ["/etc/dapctl/clients/plant-0.key"]
  dapctl-1.toml: |
    [plant]
    states = 4
    inputs = 2
    period = 5.0
    u_min = -3.0
    u_max = 3.0

    [service]
    bind = "tcp://0.0.0.0:5557"
    metrics = "0.0.0.0:9557"
    state_dir = "/var/lib/dapctl/state"
    key = "/etc/dapctl/daemon.key_secret"
    allowed_keys = ["/etc/dapctl/clients/plant-1.key"]
---
# Headless, so each loop has its own name, such as dapctl-0.dapctl. Loops differ: never balance a plant across them.
apiVersion: v1
kind: Service
metadata:
  name: dapctl
  labels:
    app.kubernetes.io/name: dapctl
spec:
  clusterIP: None
  # A restarted loop is found again at once, without waiting for its readiness to reach the DNS.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: dapctl
  ports:
    - { name: control, port: 5557 }
    - { name: metrics, port: 9557 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dapctl
spec:
  serviceName: dapctl
  replicas: 2
  podManagementPolicy: Parallel
  # A loop restarts when someone deletes its pod, at a time that suits its plant.
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app.kubernetes.io/name: dapctl
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dapctl
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: daemon
          image: dapctl:0.1.0
          command: [dapctl, serve, /etc/dapctl/loops/$(POD_NAME).toml]
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            # For `kubectl exec dapctl-0 -- dapctl status`: a daemon always admits its own key.
            - { name: DAPCTL_KEY, value: /etc/dapctl/daemon.key_secret }
          ports:
            - { name: control, containerPort: 5557 }
            - { name: metrics, containerPort: 9557 }
          # After a crash, starting includes replaying the journal since the last checkpoint.
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 90
          readinessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 3
          # No CPU limit: a re-solve would use up the quota, and the loop would be throttled with it.
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: loops, mountPath: /etc/dapctl/loops, readOnly: true }
            - { name: clients, mountPath: /etc/dapctl/clients, readOnly: true }
            # Only this pod's own secret key.
            - name: keys
              mountPath: /etc/dapctl/daemon.key_secret
              subPathExpr: $(POD_NAME).key_secret
              readOnly: true
            - { name: state, mountPath: /var/lib/dapctl }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: loops
          configMap: { name: dapctl-loops }
        - name: clients
          configMap: { name: dapctl-clients }
        - name: keys
          secret: { secretName: dapctl-keys, defaultMode: 0440 }
        - name: tmp
          emptyDir: { sizeLimit: 64Mi }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
