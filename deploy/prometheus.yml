global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# The alerts and the dashboard take one job for one component domain: its active instance and its standbys. The name of
# each job must start with "jinglesip".
scrape_configs:
  - job_name: jinglesip
    static_configs:
      - targets: ["127.0.0.1:9471"]
