# Three weir nodes for a NATS cluster that the service `nats` already reaches.
# Push an image built from nats/Dockerfile, name it below, then:
#
#   kubectl create configmap weir --from-file weir.toml
#   kubectl create secret generic weir --from-literal password="$WEIR_NODE_PASSWORD" \
#     --from-literal http-token="$WEIR_HTTP_TOKEN"
#   kubectl apply --filename nats/kubernetes.yaml
#
# `openssl rand -hex 16` makes a token. The dashboard, the API and /metrics ask for it. The service
# `weir` leads to them, and `kubectl port-forward service/weir 7420` does so from your own machine.
# Add the job in nats/prometheus.yml to your Prometheus, and give it the token as that file says.

apiVersion: apps/v1
kind: Deployment
metadata:
  name: weir
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app.kubernetes.io/name: weir }
  template:
    metadata:
      labels: { app.kubernetes.io/name: weir }
    spec:
      automountServiceAccountToken: false
      # A service named `weir` or `nats` would otherwise fill the environment with look-alikes.
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: weir }
      containers:
        - name: weir
          image: weir:0.1.0
          env:
            - { name: NATS_URL, value: "nats://nats:4222" }
            - { name: NATS_USER, value: node }
            - name: NATS_PASSWORD
              valueFrom: { secretKeyRef: { name: weir, key: password } }
            - { name: NATS_INBOX_PREFIX, value: _INBOX_node }
            - name: WEIR_NODE_ID
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - { name: WEIR_CONFIG, value: /etc/weir/weir.toml }
            - { name: WEIR_REPLICAS, value: "3" }
            - { name: WEIR_HTTP, value: "0.0.0.0:7420" }
            - name: WEIR_HTTP_TOKEN
              valueFrom: { secretKeyRef: { name: weir, key: http-token } }
            - { name: WEIR_LOG_FORMAT, value: json }
          ports:
            - { name: http, containerPort: 7420 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/weir, readOnly: true }
      volumes:
        - name: config
          configMap: { name: weir }
---
apiVersion: v1
kind: Service
metadata:
  name: weir
spec:
  selector: { app.kubernetes.io/name: weir }
  ports:
    - { name: http, port: 7420, targetPort: http }
---
# This name resolves to every node, ready or not, because Prometheus must scrape each one.
apiVersion: v1
kind: Service
metadata:
  name: weir-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: weir }
  ports:
    - { name: http, port: 7420, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weir
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: weir }
