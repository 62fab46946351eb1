global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # One job for each service, named bus-<service>. The alerts and the dashboard group by it.
  - job_name: bus-orders
    static_configs:
      - targets: ["worker-1:9464", "worker-2:9464"]
