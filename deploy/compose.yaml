# The whole system on one machine, for trying it out. Its passwords are no secret, so every port is on loopback.
name: durable-bus

x-worker: &worker
  build: ..
  init: true
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  # Over drain_timeout (20 s), the last sends (10 s) and the last telemetry (3 s).
  stop_grace_period: 40s
  depends_on:
    postgres: {condition: service_healthy}
    rabbitmq: {condition: service_healthy}
    collector: {condition: service_started}
  environment:
    BUS_POSTGRES_URL: postgresql://orders:orders@postgres/orders
    BUS_RABBITMQ_URL: amqp://orders:orders@rabbitmq/
    BUS_OPS_CONSOLE: "true"
    BUS_OPS_TOKEN: ${BUS_OPS_TOKEN:?Set BUS_OPS_TOKEN to a long random text. The console asks for it}
    BUS_OPS_TRACE_URL: http://localhost:16686/trace/{trace_id}
    OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4318
    OTEL_METRICS_EXPORTER: none  # Prometheus scrapes them.

services:
  worker-1:
    <<: *worker
    ports: ["127.0.0.1:9464:9464"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:9465:9464"]

  postgres:
    image: postgres:15.13-bookworm
    environment:
      POSTGRES_USER: orders
      POSTGRES_PASSWORD: orders
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, because the server that runs during first-time set-up listens only on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, orders]
      interval: 2s
      retries: 30

  rabbitmq:
    image: rabbitmq:4.3.6-management
    hostname: rabbitmq  # Its data is filed under its host name.
    environment:
      RABBITMQ_DEFAULT_USER: orders
      RABBITMQ_DEFAULT_PASS: orders
    ports: ["127.0.0.1:5672:5672", "127.0.0.1:15672:15672"]
    volumes: ["rabbitmq:/var/lib/rabbitmq"]
    healthcheck:
      # As root, a check that came first would create a cookie file that the server cannot read.
      test: [CMD, gosu, rabbitmq, rabbitmq-diagnostics, --quiet, check_port_connectivity]
      interval: 5s
      timeout: 10s
      retries: 30

  collector:
    image: otel/opentelemetry-collector:0.128.0
    volumes: ["./collector.yaml:/etc/otelcol/config.yaml:ro"]
    ports: ["127.0.0.1:4318:4318"]
    depends_on: [jaeger]

  jaeger:
    image: jaegertracing/jaeger:2.7.0
    ports: ["127.0.0.1:16686:16686"]

  prometheus:
    image: prom/prometheus:v2.53.4
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.0.2
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/bus.json
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/bus.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/bus.yaml:ro
      - ./grafana/bus.json:/etc/grafana/dashboards/bus.json:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

volumes:
  postgres:
  rabbitmq:
