apiVersion: 1
providers:
  - name: bus
    type: file
    options:
      path: /etc/grafana/dashboards
