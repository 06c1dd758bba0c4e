# A router between two hosts that ping each other, with Prometheus and Grafana:
#   docker compose -f docker/compose.yaml up --build
# The dashboard is at http://127.0.0.1:3000. Saving compose/router/sluice.yaml reloads the router.
name: sluice

x-host: &host
  image: docker.io/library/busybox:1.36
  init: true
  cap_add: [NET_ADMIN]
  depends_on: {router: {condition: service_healthy}}

services:
  router:
    image: sluice
    build: {context: .., dockerfile: docker/Dockerfile}
    cap_drop: [ALL]
    cap_add: [NET_RAW]
    # Otherwise Linux would forward the packets too, past the rules.
    sysctls: {net.ipv4.ip_forward: 0}
    volumes: ["./compose/router:/etc/sluice:ro"]
    healthcheck: {test: [CMD, sluice, status], interval: 5s}
    networks:
      lan: {interface_name: lan, ipv4_address: 198.18.0.3}
      wan: {interface_name: wan, ipv4_address: 198.18.1.3}
      monitoring:

  left:
    <<: *host
    command: [sh, -c, "ip route replace default via 198.18.0.1 && ping -c 86400 198.18.1.2"]
    networks: {lan: {ipv4_address: 198.18.0.2}}

  right:
    <<: *host
    command: [sh, -c, "ip route replace default via 198.18.1.1 && ping -q -c 86400 198.18.0.2"]
    networks: {wan: {ipv4_address: 198.18.1.2}}

  prometheus:
    image: docker.io/prom/prometheus:v2.53.0
    volumes: ["./compose/prometheus.yaml:/etc/prometheus/prometheus.yml:ro"]
    networks: [monitoring]

  grafana:
    image: docker.io/grafana/grafana:11.1.0
    environment: {GF_AUTH_ANONYMOUS_ENABLED: "true"}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./compose/grafana-datasources.yaml:/etc/grafana/provisioning/datasources/sluice.yaml:ro
      - ./compose/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/sluice.yaml:ro
      - ../config/grafana-dashboard.json:/etc/grafana/dashboards/sluice.json:ro
    networks: [monitoring]

# A macvlan network without a parent reaches nothing outside, and unlike a bridge it passes no firewall
# that would drop or rewrite routed packets. Docker's own gateway is moved out of the router's way.
networks:
  lan: {driver: macvlan, ipam: {config: [{subnet: 198.18.0.0/24, gateway: 198.18.0.254}]}}
  wan: {driver: macvlan, ipam: {config: [{subnet: 198.18.1.0/24, gateway: 198.18.1.254}]}}
  monitoring:
