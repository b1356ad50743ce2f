# Each alert has a case in which it fires, and a near one in which it must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="jinglesip",instance="a"}', values: "0x40"}
    alert_rule_test:
      - alertname: JinglesipDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: jinglesip}
            exp_annotations: {summary: "Prometheus cannot reach a"}
  - interval: 1m
    input_series:
      - {series: 'up{job="jinglesip",instance="a"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipDown, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_active{job="jinglesip",instance="a"}', values: "0x40"}
    alert_rule_test:
      - alertname: JinglesipNoActiveInstance
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: jinglesip}
            exp_annotations: {summary: "No instance of jinglesip is active"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_active{job="jinglesip",instance="a"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipNoActiveInstance, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_address_known{job="jinglesip",instance="a"}', values: "0x40"}
    alert_rule_test:
      - alertname: JinglesipPublicAddressUnknown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: jinglesip}
            exp_annotations: {summary: "The public address cannot be looked up"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_address_known{job="jinglesip",instance="a"}', values: "1x27 0x3"}
    alert_rule_test:
      - {alertname: JinglesipPublicAddressUnknown, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_xmpp_link_up{job="jinglesip",instance="a"}', values: "0x40"}
    alert_rule_test:
      - alertname: JinglesipXMPPLinkDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: jinglesip}
            exp_annotations: {summary: "The link to the XMPP server is down"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_xmpp_link_up{job="jinglesip",instance="a"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipXMPPLinkDown, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_store_up{job="jinglesip",instance="a"}', values: "0x40"}
    alert_rule_test:
      - alertname: JinglesipStoreDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: jinglesip}
            exp_annotations: {summary: "The database is down, so new calls are refused"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_store_up{job="jinglesip",instance="a"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipStoreDown, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_sip_trunk_up{trunk="pbx",job="jinglesip",instance="a"}', values: "0x40"}
    alert_rule_test:
      - alertname: JinglesipTrunkDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: jinglesip, trunk: pbx}
            exp_annotations: {summary: "The trunk pbx is down"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_sip_trunk_up{trunk="pbx",job="jinglesip",instance="a"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipTrunkDown, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_calls_total{outcome="failed",job="jinglesip",instance="a"}', values: "0+1x40"}
      - {series: 'jinglesip_calls_total{outcome="completed",job="jinglesip",instance="a"}', values: "0+3x40"}
    alert_rule_test:
      - alertname: JinglesipCallsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "More than a tenth of the calls fail or are dropped"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_calls_total{outcome="failed",job="jinglesip",instance="a"}', values: "0+1x40"}
      - {series: 'jinglesip_calls_total{outcome="completed",job="jinglesip",instance="a"}', values: "0+30x40"}
    alert_rule_test:
      - {alertname: JinglesipCallsFailing, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_failures_total{stage="ice",job="jinglesip",instance="a"}', values: "0+1x40"}
    alert_rule_test:
      - alertname: JinglesipMediaCannotConnect
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "ICE or DTLS keeps failing"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_failures_total{stage="ice",job="jinglesip",instance="a"}', values: "0x20 1x20"}
    alert_rule_test:
      - {alertname: JinglesipMediaCannotConnect, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_rtp_lost_packets_total{leg="sip",job="jinglesip",instance="a"}', values: "0+100x40"}
      - {series: 'jinglesip_rtp_packets_total{leg="sip",direction="received",job="jinglesip",instance="a"}', values: "0+1000x40"}
    alert_rule_test:
      - alertname: JinglesipPacketLoss
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip, leg: sip}
            exp_annotations: {summary: "More than 5% of the packets on the sip leg are lost"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_rtp_lost_packets_total{leg="sip",job="jinglesip",instance="a"}', values: "0+10x40"}
      - {series: 'jinglesip_rtp_packets_total{leg="sip",direction="received",job="jinglesip",instance="a"}', values: "0+1000x40"}
    alert_rule_test:
      - {alertname: JinglesipPacketLoss, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_ports_free{job="jinglesip",instance="a"}', values: "50x40"}
      - {series: 'jinglesip_media_ports{job="jinglesip",instance="a"}', values: "1000x40"}
    alert_rule_test:
      - alertname: JinglesipPortsLow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: jinglesip}
            exp_annotations: {summary: "Less than a tenth of the media ports are free"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_ports_free{job="jinglesip",instance="a"}', values: "500x40"}
      - {series: 'jinglesip_media_ports{job="jinglesip",instance="a"}', values: "1000x40"}
    alert_rule_test:
      - {alertname: JinglesipPortsLow, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_calls_refused_total{cause="total_limit",job="jinglesip",instance="a"}', values: "0+1x40"}
    alert_rule_test:
      - alertname: JinglesipCallsAtLimit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "Calls are refused at calls.max"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_calls_refused_total{cause="caller_limit",job="jinglesip",instance="a"}', values: "0+1x40"}
    alert_rule_test:
      - {alertname: JinglesipCallsAtLimit, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_converted_calls{job="jinglesip",instance="a"}', values: "4x40"}
      - {series: 'jinglesip_converted_calls_limit{job="jinglesip",instance="a"}', values: "4x40"}
    alert_rule_test:
      - alertname: JinglesipConversionsAtLimit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: jinglesip}
            exp_annotations: {summary: "Further calls that need conversion will have no picture"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_converted_calls{job="jinglesip",instance="a"}', values: "0x40"}
      - {series: 'jinglesip_converted_calls_limit{job="jinglesip",instance="a"}', values: "0x40"}
    alert_rule_test:
      - {alertname: JinglesipConversionsAtLimit, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_sip_failed_logins_total{job="jinglesip",instance="a"}', values: "0+5x40"}
    alert_rule_test:
      - alertname: JinglesipLoginsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, job: jinglesip}
            exp_annotations: {summary: "Many SIP logins fail"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_sip_failed_logins_total{job="jinglesip",instance="a"}', values: "0+1x40"}
    alert_rule_test:
      - {alertname: JinglesipLoginsFailing, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_calls_lacking_media_total{job="jinglesip",instance="a",leg="sip",media="audio"}', values: "0x20 1x20"}
    alert_rule_test:
      - alertname: JinglesipCallsLackMedia
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "An answered call had no sound or no picture"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_calls_lacking_media_total{job="jinglesip",instance="a",leg="sip",media="audio"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipCallsLackMedia, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_rtp_reported_lost_packets_total{job="jinglesip",instance="a",leg="xmpp",media="video"}', values: "0+120x40"}
      - {series: 'jinglesip_rtp_packets_total{job="jinglesip",instance="a",leg="xmpp",media="video",direction="sent"}', values: "0+1000x40"}
    alert_rule_test:
      - alertname: JinglesipReceiversLoseVideo
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip, leg: xmpp}
            exp_annotations: {summary: "Receivers on the xmpp leg lose more than a tenth of the video"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_rtp_reported_lost_packets_total{job="jinglesip",instance="a",leg="xmpp",media="video"}', values: "0+80x40"}
      - {series: 'jinglesip_rtp_packets_total{job="jinglesip",instance="a",leg="xmpp",media="video",direction="sent"}', values: "0+1000x40"}
    alert_rule_test:
      - {alertname: JinglesipReceiversLoseVideo, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_video_steps_total{job="jinglesip",instance="a",leg="xmpp",to="keyframes"}', values: "0x20 1x20"}
    alert_rule_test:
      - alertname: JinglesipKeyframesOnly
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "A narrow link got only keyframes, since no conversion was free"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_video_steps_total{job="jinglesip",instance="a",leg="xmpp",to="keyframes"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipKeyframesOnly, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_faults_total{job="jinglesip",instance="a"}', values: "0x20 1x20"}
    alert_rule_test:
      - alertname: JinglesipMediaFault
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "An internal fault has ended a call"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_faults_total{job="jinglesip",instance="a"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipMediaFault, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_buffer_bytes{job="jinglesip",instance="a"}', values: "75x40"}
      - {series: 'jinglesip_media_buffer_limit_bytes{job="jinglesip",instance="a"}', values: "100x40"}
    alert_rule_test:
      - alertname: JinglesipBuffersFilling
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "The video buffers are more than 70% full"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_media_buffer_bytes{job="jinglesip",instance="a"}', values: "65x40"}
      - {series: 'jinglesip_media_buffer_limit_bytes{job="jinglesip",instance="a"}', values: "100x40"}
    alert_rule_test:
      - {alertname: JinglesipBuffersFilling, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_snapshots_total{job="jinglesip",instance="a",result="no_upload"}', values: "0x20 1x20"}
    alert_rule_test:
      - alertname: JinglesipSnapshotsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "Rings have come without their snapshot"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_snapshots_total{job="jinglesip",instance="a",result="no_upload"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipSnapshotsFailing, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_camera_connections_total{job="jinglesip",instance="a",event="failed"}', values: "0x20 1x20"}
    alert_rule_test:
      - alertname: JinglesipCameraFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "A camera cannot be played"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_camera_connections_total{job="jinglesip",instance="a",event="failed"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipCameraFailing, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'jinglesip_webhook_events_total{job="jinglesip",instance="a",result="dropped"}', values: "0x20 1x20"}
    alert_rule_test:
      - alertname: JinglesipWebhookFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: jinglesip}
            exp_annotations: {summary: "Events do not reach the webhook"}
  - interval: 1m
    input_series:
      - {series: 'jinglesip_webhook_events_total{job="jinglesip",instance="a",result="dropped"}', values: "1x40"}
    alert_rule_test:
      - {alertname: JinglesipWebhookFailing, eval_time: 30m, exp_alerts: []}
