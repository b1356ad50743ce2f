<?xml version="1.0"?>
<!-- The caller demands reliable ringing, and a session timer that is first too short. -->
<scenario name="reliable-ringing-and-timer">
  <send><![CDATA[
    INVITE sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bKfirst
    From: <sip:200@[local_ip]>;tag=caller
    To: <sip:[service]@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:200@[local_ip]:[local_port]>
    Supported: timer
    Session-Expires: 30
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="422">
    <action>
      <ereg regexp="90" search_in="hdr" header="Min-SE:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bKfirst
    From: <sip:200@[local_ip]>;tag=caller
    To: <sip:[service]@[remote_ip]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Contact: <sip:200@[local_ip]:[local_port]>
    Content-Length: [len]

  ]]></send>
  <send><![CDATA[
    INVITE sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:200@[local_ip]>;tag=caller
    To: <sip:[service]@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 2 INVITE
    Contact: <sip:200@[local_ip]:[local_port]>
    Require: 100rel
    Supported: timer
    Session-Expires: 1800
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180">
    <action>
      <ereg regexp="[0-9]+" search_in="hdr" header="RSeq:" check_it="true" assign_to="rseq"/>
    </action>
  </recv>
  <send><![CDATA[
    PRACK sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:200@[local_ip]>;tag=caller
    To: <sip:[service]@[remote_ip]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 3 PRACK
    Contact: <sip:200@[local_ip]:[local_port]>
    RAck: [$rseq] 2 INVITE
    Content-Length: [len]

  ]]></send>
  <recv response="200">
    <action>
      <ereg regexp="PRACK" search_in="hdr" header="CSeq:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <recv response="200">
    <action>
      <ereg regexp="1800;refresher=uac" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="seen"/>
      <ereg regexp="timer" search_in="hdr" header="Require:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    ACK sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:200@[local_ip]>;tag=caller
    To: <sip:[service]@[remote_ip]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 ACK
    Contact: <sip:200@[local_ip]:[local_port]>
    Content-Length: [len]

  ]]></send>
  <send><![CDATA[
    UPDATE sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:200@[local_ip]>;tag=caller
    To: <sip:[service]@[remote_ip]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 4 UPDATE
    Contact: <sip:200@[local_ip]:[local_port]>
    Supported: timer
    Session-Expires: 1800;refresher=uac
    Content-Length: [len]

  ]]></send>
  <recv response="200">
    <action>
      <ereg regexp="1800" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    BYE sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:200@[local_ip]>;tag=caller
    To: <sip:[service]@[remote_ip]>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 5 BYE
    Contact: <sip:200@[local_ip]:[local_port]>
    Content-Length: [len]

  ]]></send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
