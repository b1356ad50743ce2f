# docs/monitoring.md says what to do about each alert. "promtool test rules alerts_test.yml" tests them.
groups:
  - name: jinglesip
    rules:
      - alert: JinglesipDown
        expr: up{job=~"jinglesip.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Prometheus cannot reach {{ $labels.instance }}"}

      - alert: JinglesipNoActiveInstance
        expr: max by (job) (jinglesip_active) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No instance of {{ $labels.job }} is active"}

      - alert: JinglesipPublicAddressUnknown
        expr: jinglesip_address_known == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The public address cannot be looked up"}

      - alert: JinglesipXMPPLinkDown
        expr: jinglesip_xmpp_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The link to the XMPP server is down"}

      - alert: JinglesipStoreDown
        expr: jinglesip_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The database is down, so new calls are refused"}

      - alert: JinglesipTrunkDown
        expr: jinglesip_sip_trunk_up == 0
        for: 3m
        labels: {severity: warning}
        annotations: {summary: "The trunk {{ $labels.trunk }} is down"}

      - alert: JinglesipCallsFailing
        expr: |
          sum by (job) (increase(jinglesip_calls_total{outcome=~"failed|dropped"}[15m])) > 2
          and
          sum by (job) (rate(jinglesip_calls_total{outcome=~"failed|dropped"}[15m])) / sum by (job) (rate(jinglesip_calls_total[15m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "More than a tenth of the calls fail or are dropped"}

      - alert: JinglesipMediaCannotConnect
        expr: sum by (job) (increase(jinglesip_media_failures_total[15m])) > 2
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "ICE or DTLS keeps failing"}

      - alert: JinglesipPacketLoss
        expr: sum by (job, leg) (rate(jinglesip_rtp_lost_packets_total[5m])) / sum by (job, leg) (rate(jinglesip_rtp_packets_total{direction="received"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "More than 5% of the packets on the {{ $labels.leg }} leg are lost"}

      - alert: JinglesipCallsLackMedia
        expr: sum by (job) (increase(jinglesip_calls_lacking_media_total[30m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "An answered call had no sound or no picture"}

      - alert: JinglesipReceiversLoseVideo
        expr: sum by (job, leg) (rate(jinglesip_rtp_reported_lost_packets_total{media="video"}[10m])) / sum by (job, leg) (rate(jinglesip_rtp_packets_total{media="video",direction="sent"}[10m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Receivers on the {{ $labels.leg }} leg lose more than a tenth of the video"}

      - alert: JinglesipKeyframesOnly
        expr: sum by (job) (increase(jinglesip_video_steps_total{to="keyframes"}[15m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A narrow link got only keyframes, since no conversion was free"}

      - alert: JinglesipMediaFault
        expr: sum by (job) (increase(jinglesip_media_faults_total[30m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "An internal fault has ended a call"}

      - alert: JinglesipBuffersFilling
        expr: max by (job) (jinglesip_media_buffer_bytes / jinglesip_media_buffer_limit_bytes) > 0.7
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The video buffers are more than 70% full"}

      - alert: JinglesipSnapshotsFailing
        expr: sum by (job) (increase(jinglesip_snapshots_total{result=~"no_picture|no_upload"}[30m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Rings have come without their snapshot"}

      - alert: JinglesipCameraFailing
        expr: sum by (job) (increase(jinglesip_camera_connections_total{event="failed"}[30m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A camera cannot be played"}

      - alert: JinglesipWebhookFailing
        expr: sum by (job) (increase(jinglesip_webhook_events_total{result=~"failed|dropped"}[30m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Events do not reach the webhook"}

      - alert: JinglesipPortsLow
        expr: jinglesip_media_ports_free / jinglesip_media_ports < 0.1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Less than a tenth of the media ports are free"}

      - alert: JinglesipCallsAtLimit
        expr: sum by (job) (increase(jinglesip_calls_refused_total{cause="total_limit"}[10m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Calls are refused at calls.max"}

      - alert: JinglesipConversionsAtLimit
        expr: jinglesip_converted_calls >= (jinglesip_converted_calls_limit > 0)
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Further calls that need conversion will have no picture"}

      - alert: JinglesipLoginsFailing
        expr: sum by (job) (increase(jinglesip_sip_failed_logins_total[15m])) > 20
        for: 5m
        labels: {severity: info}
        annotations: {summary: "Many SIP logins fail"}
