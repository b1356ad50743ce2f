# Prosody, the gateway, Postgres, Prometheus and Grafana on one Linux machine. See docs/setup.md.
# All share the host's network: media needs thousands of UDP ports, and the real addresses of its peers.
x-service: &service
  network_mode: host
  restart: unless-stopped

services:
  jinglesip:
    <<: *service
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    environment:
      JINGLESIP_XMPP_SERVER: "127.0.0.1:5347"
      JINGLESIP_XMPP_DOMAIN: "sip.${DOMAIN:?}"
      JINGLESIP_XMPP_SECRET: "${COMPONENT_SECRET:?}"
      JINGLESIP_XMPP_USER_DOMAINS: "${DOMAIN:?}"
      JINGLESIP_MEDIA_ADDRESS: "${ADDRESS:?}"
      JINGLESIP_STORE_URL: "postgres://jinglesip:${POSTGRES_PASSWORD:?}@127.0.0.1/jinglesip"
      JINGLESIP_SIP_PHONES_0_USER: "door"
      JINGLESIP_SIP_PHONES_0_PASSWORD: "${DOOR_PASSWORD:?}"
    depends_on: [postgres, prosody]

  prosody:
    <<: *service
    image: prosodyim/prosody:0.12
    environment:
      DOMAIN: "${DOMAIN:?}"
      COMPONENT_SECRET: "${COMPONENT_SECRET:?}"
    volumes:
      - ./prosody.cfg.lua:/etc/prosody/prosody.cfg.lua:ro
      - ./certs:/etc/prosody/certs:ro
      - prosody:/var/lib/prosody

  postgres:
    <<: *service
    image: postgres:15
    command: [postgres, -c, listen_addresses=127.0.0.1]
    environment:
      POSTGRES_USER: jinglesip
      POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?}"
      POSTGRES_INITDB_ARGS: --auth-host=scram-sha-256
    volumes: [postgres:/var/lib/postgresql/data]

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.0
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus, --web.listen-address=127.0.0.1:9090]
    volumes:
      - ../prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:11.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?}"
    volumes:
      - ../../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../grafana/dashboards:/var/lib/grafana/dashboards/jinglesip:ro

volumes:
  postgres:
  prometheus:
  prosody:
