<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A typing notice, and then CPIM that names another sender">
  <send retrans="500"><![CDATA[
    MESSAGE sip:alice@[remote_ip] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:200@[local_ip]>;tag=[call_number]
    To: <sip:alice@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    Max-Forwards: 70
    Content-Type: application/im-iscomposing+xml
    Content-Length: [len]

    <isComposing xmlns="urn:ietf:params:xml:ns:im-iscomposing"><state>active</state></isComposing>
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    MESSAGE sip:alice@[remote_ip] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:200@[local_ip]>;tag=[call_number]
    To: <sip:alice@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 2 MESSAGE
    Max-Forwards: 70
    Content-Type: message/cpim
    Content-Length: [len]

    From: <sip:door@[remote_ip]>
    To: <sip:alice@[remote_ip]>

    Content-Type: text/plain

    Wrapped text
  ]]></send>
  <recv response="200"/>
</scenario>
