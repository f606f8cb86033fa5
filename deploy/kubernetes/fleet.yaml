# A site that is split over two pods. Pod dapctl-N serves the loops of the ConfigMap dapctl-N-loops, has its own key and
# volume, and admits the client plant-N. The Secret dapctl-keys and the ConfigMap dapctl-clients come first: see
# docs/deployment.md.

apiVersion: v1
kind: ConfigMap
metadata:
  name: dapctl-0-loops
data:
  oven.toml: |
    name = "oven"

    [plant]
    states = 1
    inputs = 1
    period = 10.0
    u_min = 0.0
    u_max = 100.0
    u_rest = 30.0
    setpoint = 180.0

    [service]
    bind = "tcp://0.0.0.0:5557"
    metrics = "0.0.0.0:9557"
    state_dir = "/var/lib/dapctl/oven"
    key = "/etc/dapctl/daemon.key_secret"
    allowed_keys = ["/etc/dapctl/clients/plant-0.key"]
  dryer.toml: |
    name = "dryer"

    [plant]
    states = 1
    inputs = 1
    period = 10.0
    u_min = 0.0
    u_max = 100.0
    u_rest = 30.0
    setpoint = 65.0

    [service]
    bind = "tcp://0.0.0.0:5557"
    metrics = "0.0.0.0:9557"
    state_dir = "/var/lib/dapctl/dryer"
    key = "/etc/dapctl/daemon.key_secret"
    allowed_keys = ["/etc/dapctl/clients/plant-0.key"]
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: dapctl-1-loops
data:
  tanks.toml: |
    name = "tanks"

    [plant]
    states = 4
    inputs = 2
    period = 5.0
    u_min = -3.0
    u_max = 3.0

    [service]
    bind = "tcp://0.0.0.0:5557"
    metrics = "0.0.0.0:9557"
    state_dir = "/var/lib/dapctl/tanks"
    key = "/etc/dapctl/daemon.key_secret"
    allowed_keys = ["/etc/dapctl/clients/plant-1.key"]
---
# Headless, so each pod has its own name, such as dapctl-0.dapctl. Their loops differ: never balance across them.
apiVersion: v1
kind: Service
metadata:
  name: dapctl
  labels:
    app.kubernetes.io/name: dapctl
spec:
  clusterIP: None
  # A restarted pod is found again at once, without waiting for its readiness to reach the DNS.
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
  # A pod restarts when someone deletes it, at a time that suits its plants.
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
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: daemon
          image: dapctl:0.1.0
          command: [dapctl, serve, /etc/dapctl/loops/$(POD_NAME)]
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            # For `kubectl exec dapctl-0 -- dapctl status`, and `reload`.
            - { name: DAPCTL_CONFIG, value: /etc/dapctl/loops/$(POD_NAME) }
          ports:
            - { name: control, containerPort: 5557 }
            - { name: metrics, containerPort: 9557 }
          # After a crash, starting includes replaying the journal since the last checkpoint.
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 300
          readinessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 3
          # No CPU limit: a re-solve would use up the quota, and the loops would be throttled with it.
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # Whole ConfigMaps, as an edit never reaches a subPath. A further pod needs a line here, and a volume.
            - { name: loops-0, mountPath: /etc/dapctl/loops/dapctl-0, readOnly: true }
            - { name: loops-1, mountPath: /etc/dapctl/loops/dapctl-1, readOnly: true }
            - { name: clients, mountPath: /etc/dapctl/clients, readOnly: true }
            # Only this pod's own secret key.
            - name: keys
              mountPath: /etc/dapctl/daemon.key_secret
              subPathExpr: $(POD_NAME).key_secret
              readOnly: true
            - { name: state, mountPath: /var/lib/dapctl }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: loops-0
          configMap: { name: dapctl-0-loops }
        - name: loops-1
          configMap: { name: dapctl-1-loops }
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
          requests: { storage: 1Gi } # Allow service.journal_mb, 256 by default, for each loop.
