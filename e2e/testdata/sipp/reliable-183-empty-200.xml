<?xml version="1.0"?>
<!-- The answer is in a reliable 183, and the 200 has none. The ACK must have the number of the INVITE, not of the PRACK. -->
<scenario name="reliable-183-empty-200">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp=".*" search_in="hdr" header="Via:" check_it="true" assign_to="via"/>
      <ereg regexp=".*" search_in="hdr" header="From:" check_it="true" assign_to="from"/>
      <ereg regexp=".*" search_in="hdr" header="To:" check_it="true" assign_to="to"/>
      <ereg regexp=".*" search_in="hdr" header="CSeq:" check_it="true" assign_to="cseq"/>
      <ereg regexp="[0-9]+" search_in="hdr" header="CSeq:" assign_to="invited"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 183 Session Progress
    Via:[$via]
    From:[$from]
    To:[$to];tag=a
    [last_Call-ID:]
    CSeq:[$cseq]
    Contact: <sip:200@[local_ip]:[local_port]>
    Require: 100rel
    RSeq: 7
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv request="PRACK">
    <action>
      <ereg regexp="7 [0-9]+ INVITE" search_in="hdr" header="RAck:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: [len]

  ]]></send>
  <send><![CDATA[
    SIP/2.0 200 OK
    Via:[$via]
    From:[$from]
    To:[$to];tag=a
    [last_Call-ID:]
    CSeq:[$cseq]
    Contact: <sip:200@[local_ip]:[local_port]>
    Content-Length: [len]

  ]]></send>
  <recv request="ACK">
    <action>
      <ereg regexp="[0-9]+" search_in="hdr" header="CSeq:" check_it="true" assign_to="acknowledged"/>
      <strcmp assign_to="differs" variable="invited" variable2="acknowledged" check_it="true"/>
    </action>
  </recv>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: [len]

  ]]></send>
  <Reference variables="seen,differs"/>
</scenario>
