apiVersion: apps/v1
kind: Deployment
metadata:
  name: orders
  labels: {app.kubernetes.io/name: orders}
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: orders, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: orders, app.kubernetes.io/component: worker}
    spec:
      # Over drain_timeout (20 s), the last sends (10 s) and the last telemetry (3 s).
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      # A Service named bus or bus-ops would otherwise set BUS_* variables, which the worker reads as settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: orders, app.kubernetes.io/component: worker}
      containers:
        - name: worker
          image: orders:0.1.0
          args: [run]
          envFrom:
            - secretRef: {name: orders}  # BUS_POSTGRES_URL and BUS_RABBITMQ_URL
          env:
            - {name: BUS_POSTGRES_MIGRATE, value: "false"}  # migrate.yaml does it.
            # Tracing starts when OTEL_EXPORTER_OTLP_ENDPOINT is added.
            - {name: OTEL_TRACES_SAMPLER, value: parentbased_traceidratio}
            - {name: OTEL_TRACES_SAMPLER_ARG, value: "0.1"}
            - {name: OTEL_METRICS_EXPORTER, value: none}  # Prometheus scrapes them.
          ports:
            - {name: ops, containerPort: 9464}
          startupProbe:
            httpGet: {path: /livez, port: ops}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: ops}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            # No CPU limit: a throttled worker misses heartbeats, and its work is taken over.
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: orders
spec:
  maxUnavailable: 1
  # During a database outage no worker is ready, and that must not stop a node from being drained.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: orders, app.kubernetes.io/component: worker}
---
# For Prometheus to find each worker. A ServiceMonitor names its job after the Service, as the alerts expect.
apiVersion: v1
kind: Service
metadata:
  name: bus-orders
  labels: {app.kubernetes.io/name: orders}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # An unready worker is the one whose metrics matter.
  selector: {app.kubernetes.io/name: orders, app.kubernetes.io/component: worker}
  ports:
    - {name: ops, port: 9464, targetPort: ops}
