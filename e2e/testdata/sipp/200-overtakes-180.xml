<?xml version="1.0"?>
<!-- A 180 comes after the 200. -->
<scenario name="200-overtakes-180">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp=".*" search_in="hdr" header="Via:" check_it="true" assign_to="via"/>
      <ereg regexp=".*" search_in="hdr" header="From:" check_it="true" assign_to="from"/>
      <ereg regexp=".*" search_in="hdr" header="To:" check_it="true" assign_to="to"/>
      <ereg regexp=".*" search_in="hdr" header="CSeq:" check_it="true" assign_to="cseq"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    Via:[$via]
    From:[$from]
    To:[$to];tag=a
    [last_Call-ID:]
    CSeq:[$cseq]
    Contact: <sip:200@[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv request="ACK"/>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    Via:[$via]
    From:[$from]
    To:[$to];tag=a
    [last_Call-ID:]
    CSeq:[$cseq]
    Contact: <sip:200@[local_ip]:[local_port]>
    Content-Length: [len]

  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From:[$to];tag=a
    To:[$from]
    [last_Call-ID:]
    CSeq: 1 BYE
    Content-Length: [len]

  ]]></send>
  <recv response="200"/>
</scenario>
