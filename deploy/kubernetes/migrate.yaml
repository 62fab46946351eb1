# Run to completion before each rollout. It does nothing if the schema is current.
apiVersion: batch/v1
kind: Job
metadata:
  name: orders-migrate
  labels: {app.kubernetes.io/name: orders}
spec:
  backoffLimit: 3
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels: {app.kubernetes.io/name: orders, app.kubernetes.io/component: migrate}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: migrate
          image: orders:0.1.0
          args: [migrate]
          envFrom:
            - secretRef: {name: orders-migrate}  # BUS_POSTGRES_URL, as the role that owns the schema
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
