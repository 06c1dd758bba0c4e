# A router on each node labelled sluice=router, for a fleet behind equal-cost routing:
#   kubectl label node node-a node-b sluice=router
#   kubectl apply -f docker/kubernetes.yaml
# Each node has a config under its own name, since its addresses differ; rules and routes are shared.
# Editing the ConfigMap reloads every router without a restart.
apiVersion: v1
kind: ConfigMap
metadata: {name: sluice}
data:
  node-a.yaml: |
    interfaces:
      - {name: lan, device: "linux:eth1", addresses: [198.18.0.11/24]}
      - {name: wan, device: "linux:eth2", addresses: [198.18.1.11/24]}
    routes: [{file: routes.txt}]
    rules: [{file: blocked.rules, action: drop}]
    stats: {listen: "0.0.0.0:9464"}
  node-b.yaml: |
    interfaces:
      - {name: lan, device: "linux:eth1", addresses: [198.18.0.12/24]}
      - {name: wan, device: "linux:eth2", addresses: [198.18.1.12/24]}
    routes: [{file: routes.txt}]
    rules: [{file: blocked.rules, action: drop}]
    stats: {listen: "0.0.0.0:9464"}
  routes.txt: |
    0.0.0.0/0 via 198.18.1.2
  blocked.rules: |
    @0.0.0.0/0 0.0.0.0/0 0 : 65535 23 : 23 0x06/0xFF
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: sluice}
spec:
  selector: {matchLabels: {app: sluice}}
  updateStrategy: {type: RollingUpdate, rollingUpdate: {maxUnavailable: 1}}
  template:
    metadata:
      labels: {app: sluice}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      nodeSelector: {sluice: router}
      hostNetwork: true
      automountServiceAccountToken: false
      containers:
        - name: sluice
          image: registry.example/sluice:0.1.0  # Wherever you pushed it.
          args: [run, -c, /etc/sluice/$(NODE).yaml, --watch]
          env:
            - {name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: RUNTIME_DIRECTORY, value: /run/sluice}
          ports: [{name: metrics, containerPort: 9464}]
          readinessProbe: {httpGet: {path: /metrics, port: metrics}}
          # Whole CPUs, with limits equal to requests, let the static CPU manager give it cores of its own.
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_RAW]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: config, mountPath: /etc/sluice, readOnly: true}
            - {name: run, mountPath: /run/sluice}
      volumes:
        - {name: config, configMap: {name: sluice}}
        - {name: run, emptyDir: {medium: Memory}}
