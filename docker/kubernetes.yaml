# A router on each node labelled sluice=router, for a fleet behind equal-cost routing:
#   kubectl label node node-a node-b sluice=router
#   kubectl apply -f docker/kubernetes.yaml
# Each node has a config under its own name, since its addresses differ; rules and routes are shared.
# FRR announces a router to both sides by BGP, and withdraws it before it stops. Build the image with DAEMONS=frr.
# Editing the ConfigMap reloads every router without a restart.
apiVersion: v1
kind: ConfigMap
metadata: {name: sluice}
data:
  node-a.yaml: |
    interfaces:
      - {name: lan, device: "linux:eth1", addresses: [198.18.0.11/24]}
      - {name: wan, device: "linux:eth2", addresses: [198.18.1.11/24]}
    kernel: {netns: sluice}
    routes: [{file: routes.txt}]
    rules: [{file: blocked.rules, action: drop}]
    stats: {listen: "0.0.0.0:9464"}
  node-b.yaml: |
    interfaces:
      - {name: lan, device: "linux:eth1", addresses: [198.18.0.12/24]}
      - {name: wan, device: "linux:eth2", addresses: [198.18.1.12/24]}
    kernel: {netns: sluice}
    routes: [{file: routes.txt}]
    rules: [{file: blocked.rules, action: drop}]
    stats: {listen: "0.0.0.0:9464"}
  routes.txt: |
    0.0.0.0/0 via 198.18.1.2
  frr.conf: |
    bgp route-map delay-timer 1
    route-map announce permit 1
    router bgp 65000
     no bgp ebgp-requires-policy
     no bgp network import-check
     neighbor sides peer-group
     neighbor sides remote-as external
     neighbor sides timers 1 3
     neighbor sides timers connect 1
     neighbor 198.18.0.2 peer-group sides
     neighbor 198.18.1.2 peer-group sides
     address-family ipv4 unicast
      network 0.0.0.0/0
      neighbor sides route-map announce out
  withdraw.conf: |
    route-map announce deny 1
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
          image: registry.example/sluice:0.3.0  # Wherever you pushed it.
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
          # It forwards until FRR has withdrawn it.
          lifecycle: {preStop: {exec: {command: [sleep, "8"]}}}
          # Sharing a mount with the node, as that of the namespace is, takes a privileged container.
          securityContext: {privileged: true, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: config, mountPath: /etc/sluice, readOnly: true}
            - {name: run, mountPath: /run/sluice}
            - {name: netns, mountPath: /run/netns, mountPropagation: Bidirectional}
        - name: frr
          image: registry.example/sluice:0.3.0
          command: [nsenter, --net=/run/netns/sluice, sh, -ec]
          args:
            - |
              install -d -o frr -g frr /run/frr
              /usr/lib/frr/zebra --daemon -P 0 -f /dev/null
              exec /usr/lib/frr/bgpd --log stdout -P 0 -f /etc/sluice/frr.conf
          # A rolling update stops the next router only when all the BGP sessions of this one are up.
          readinessProbe:
            exec:
              command: [sh, -c, "vtysh -c 'show bgp ipv4 unicast summary json' | grep -q 'failedPeers\": *0'"]
            timeoutSeconds: 5
          lifecycle: {preStop: {exec: {command: [sh, -c, "vtysh -f /etc/sluice/withdraw.conf; sleep 5"]}}}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: 500m, memory: 512Mi}
          securityContext: {capabilities: {add: [NET_ADMIN, NET_RAW, SYS_ADMIN]}}
          volumeMounts:
            - {name: config, mountPath: /etc/sluice, readOnly: true}
            - {name: netns, mountPath: /run/netns, mountPropagation: HostToContainer}
      volumes:
        - {name: config, configMap: {name: sluice}}
        - {name: run, emptyDir: {medium: Memory}}
        - {name: netns, hostPath: {path: /run/netns, type: DirectoryOrCreate}}
