apiVersion: 1
providers:
  - name: jinglesip
    type: file
    options:
      path: /var/lib/grafana/dashboards/jinglesip
