package e2e

import (
	"fmt"
	"net"
	"regexp"
	"strings"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func dialTCP(t *testing.T, from string) net.Conn {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
	return Must(dialer.Dial("tcp", gatewaySIP))(t)
}

// decline has alice refuse the next proposal, and returns its sender.
func (r *rig) decline(d *Dialog, invite Message) (caller string) {
	r.t.Helper()
	proposal := r.alice.Expect("message", "propose")
	r.alice.Tell(proposal.Attr("from"), "reject", proposal.Child("propose").Attr("id"), "")
	expectStatus(r.t, d.Final(invite), 603)
	return strings.TrimSuffix(proposal.Attr("from"), "@"+Domain+"/sip")
}

// rejected proposes a call that must be rejected, and returns the reason.
func (r *rig) rejected(user *User, to string) string {
	r.t.Helper()
	user.Propose(to, "audio")
	return user.Expect("message", "reject").Child("reject").Child("reason").Children[0].Name
}

func TestRegistrar(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		expectEqual(t, "a call to a phone that is not registered", r.rejected(r.alice, door), "gone")
		r.expectOutcome("unreachable", "door is not registered")

		// One contact is behind NAT, and one is on TCP. Both are called over the flow that they registered on.
		hidden, wired := NewPhone(t, phoneIP+":0", gatewaySIP), NewStreamPhone(t, dialTCP(t, phoneIP), "TCP")
		hidden.Announced, hidden.Password, wired.Password = "192.168.7.7:5060", Password, Password
		expectText(t, hidden.Register("Expires: 99999").Header("Contact"), "expires=3600")
		expectEqual(t, "the number of contacts", len(wired.Register().Headers("Contact")), 2)
		c := &call{t: t, jingle: r.alice.NewJingle("DOOR@" + Domain), client: webClient(t), phone: newParty(t, phoneIP, MediaOptions{}, codecs{PCMU}, codecs{VP8})}
		c.jingle.Send(mapping.SessionInitiate, c.client.offer())
		loser := wired.Called(t, "INVITE")
		loser.Reply(loser.Invite, "180 Ringing", "")
		c.dialog = hidden.Called(t, "INVITE sip:door@192.168.7.7")
		c.pickUp()
		expectText(t, loser.Accept("CANCEL", ""), "completed elsewhere")
		loser.Reply(loser.Invite, "487 Request Terminated", "")
		c.accepted()
		c.expectMedia(audio, video)
		c.hangUp()

		expectEqual(t, "the contacts after one has left", len(wired.Register("Expires: 0").Headers("Contact")), 1)
		expectStatus(t, wired.Register("Contact: *", "Expires: 60"), 400)
		expectEqual(t, "the contacts after all have left", len(wired.Register("Contact: *", "Expires: 0").Headers("Contact")), 0)
		hidden.Register("Expires: 1")
		Until(t, "the registration to expire", func() bool { output, _ := r.Run("phones"); return strings.Contains(output, "not registered") })
		expectStatus(t, hidden.Register("To: <sip:gate@gateway.test>"), 403)
	})
}

func TestDigest(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := NewPhone(t, phoneIP+":0", gatewaySIP)
		phone.Password = Password
		d := phone.Dial(t, "sip:door@gateway.test")
		challenge := d.Ask("REGISTER", "")
		expectEqual(t, "the number of challenges, since baresip gives up at two", len(challenge.Headers("WWW-Authenticate")), 1)
		expectText(t, challenge.Header("WWW-Authenticate"), "algorithm=MD5")
		login := d.Login("REGISTER", challenge, 1)
		expectStatus(t, d.Ask("REGISTER", "", login), 200)
		// Dahua refreshes with the same nonce and count.
		expectText(t, d.Ask("REGISTER", "", login).Header("WWW-Authenticate"), "stale=true")
		expectStatus(t, d.Ask("REGISTER", "", d.Login("REGISTER", challenge, 2)), 200)
		expectEqual(t, "the failed logins", r.Metric("jinglesip_sip_failed_logins_total"), 0)

		// The credentials of a call place no second one, from there or from elsewhere.
		d = phone.Dial(t, aliceURI)
		invite := d.SendLoggedIn("INVITE", plainPhone(t).offer().SDP())
		expectEqual(t, "the caller", r.decline(d, invite), "door")
		for _, thief := range []*Phone{phone, NewPhone(t, strangerIP+":0", gatewaySIP)} {
			expectStatus(t, thief.Dial(t, aliceURI).Ask("INVITE", invite.Body(), "Authorization: "+invite.Header("Authorization")), 401)
		}

		// A stranger learns nothing of which phones exist.
		var replies []string
		for _, phone.User = range []string{"door", "nobody"} {
			phone.Password = "wrong"
			for _, reply := range []Message{phone.Register(), phone.Dial(t, "sip:"+phone.User+"@"+gatewayIP).Ask("OPTIONS", "")} {
				replies = append(replies, regexp.MustCompile(`(?m)^(Via|From|To|Call-ID):.*$`).ReplaceAllString(string(reply), ""))
			}
		}
		expectEqual(t, "the replies for an unknown phone", replies[2]+replies[3], replies[0]+replies[1])
		expectEqual(t, "the failed logins", r.Metric("jinglesip_sip_failed_logins_total"), 2)
	})
}

func TestDigestWithSHA256(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		challenges := r.registered(phoneIP+":0").Dial(t, aliceURI).Ask("INVITE", "").Headers("WWW-Authenticate") // it logs in with the first
		expectText(t, challenges[0], "algorithm=SHA-256")
		expectText(t, challenges[1], "algorithm=MD5")
	}, `sip.digest_sha256 = true`)
}

func TestCallerIdentity(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		caller := func(headers ...string) string {
			t.Helper()
			return r.decline(r.ring(aliceURI, headers...))
		}
		from := func(uri string) string { return "From: <" + uri + ">;tag=1" }
		expectEqual(t, "a number", caller(from("sip:%2B4930123;npdi@carrier.test;user=phone")), "+4930123")
		expectEqual(t, "a tel: URI", caller(from("tel:+49-30-123")), "+4930123")
		expectEqual(t, "an asserted identity", caller(`P-Asserted-Identity: "Desk" <sip:555@pbx.test>, <tel:+1555>`), "555")
		expectEqual(t, "keys", caller(from("sip:*21%23@pbx.test")), "*21#")
		for _, posing := range []string{"door", "DOOR", "%EF%BD%84oor", "echo", "x%40pbx.test"} {
			if got := caller(from("sip:" + posing + "@pbx.test")); !strings.HasSuffix(got, `\40pbx`) && !strings.HasPrefix(got, "anonymous-") {
				t.Errorf("the trunk's caller %s appears as %s", posing, got)
			}
		}
		first, second := caller(from("sip:anonymous@anonymous.invalid")), caller("P-Asserted-Identity: <sip:555@pbx.test>", "Privacy: id")
		if first == second || !strings.HasPrefix(first, "anonymous-") || !strings.HasPrefix(second, "anonymous-") {
			t.Errorf("two anonymous callers appear as %s and %s", first, second)
		}

		// Each of those JIDs calls back.
		for contact, uri := range map[string]string{`door\40pbx`: "sip:door@", "*21#": `sip:\*21%23@`, "+4930123": `sip:\+4930123@`} {
			r.alice.Propose(contact+"@"+Domain, "audio")
			d := r.trunk.Called(t, "INVITE "+uri+trunkIP)
			expectText(t, d.Invite.Header("From"), `"`+alice+`" <sip:alice@`+gatewaySIP+">")
			expectText(t, d.Invite.Header("P-Asserted-Identity"), "<sip:alice@")
			d.Reply(d.Invite, "603 Decline", "")
			r.alice.Expect("message", "reject")
		}

		// A phone is who it has logged in as, and its calls lead to XMPP even when it dials another phone's name.
		d := r.registered(phoneIP+":0").Dial(t, aliceURI)
		d.Local = "<sip:boss@" + gatewayIP + ">;tag=1"
		expectEqual(t, "the phone", r.decline(d, d.SendLoggedIn("INVITE", plainPhone(t).offer().SDP())), "door")
		namesake := r.xmpp.User(t, "door@"+UserDomain+"/one")
		d, invite := r.ring("sip:door@" + gatewayIP)
		namesake.Send("message", namesake.Expect("message", "propose").Attr("from"), "", "")
		d.SendFor(invite, "CANCEL")
		expectStatus(t, d.Final(invite), 487)
	})
}

func TestTextStaysText(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		user := r.xmpp.User(t, `o\27neil\22\3e\20x@`+UserDomain+"/one")
		client, picture := webClient(t), VP8
		picture.Params = []mapping.Param{{Name: "x\r\na=name", Value: "1;evil=1\r\nm=image 9 udptl t38"}}
		session := user.NewJingle(`1\3e\20x;lr?a=b@` + Domain)
		session.Send(mapping.SessionInitiate, client.with(codecs{PCMU}, codecs{picture}).offer())
		d := r.trunk.Called(t, "INVITE sip:1%3E%20x%3Blr%3Fa%3Db@")
		expectText(t, d.Invite.Header("From"), `<sip:o'neil%22%3E%20x@`)
		expectEqual(t, "the lines and parameters", fmt.Sprint(len(d.Invite.SDP(t).Media), len(d.Invite.SDP(t).Media[video].Codecs[0].Params)), "2 1")
		expectNoText(t, d.Invite, "\na=name")
		d.Reply(d.Invite, "486 </text><evil/>&", "")
		terminate := session.Expect(mapping.SessionTerminate)
		expectText(t, terminate.Reason.Text, "</text><evil/>&")
		expectNoText(t, terminate.XML.String(), "<evil/>")

		d, invite := r.ring(aliceURI, `From: "</nick><evil/>\"" <sip:%3Cevil%2F%3E%0D%0A@pbx.test>;tag=1`)
		proposal := r.alice.Expect("message", "propose")
		expectEqual(t, "the name", proposal.Child("nick").Content(), `</nick><evil/>"`)
		r.alice.Tell(proposal.Attr("from"), "reject", proposal.Child("propose").Attr("id"), `<reason><busy/><text>a"&#13;&#10;X-Evil: 1</text></reason>`)
		response := d.Final(invite)
		expectStatus(t, response, 486)
		expectText(t, response.Header("Warning"), `a\"  X-Evil: 1`)
	})
}

func TestStatusesAndReasonsCross(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for status, want := range map[string][2]string{
			"486 Busy Here": {"busy", "busy"}, "603 Decline": {"decline", "declined"}, "404 Not Found": {"gone", "unreachable"},
			"488 Not Acceptable Here": {"failed-application", "failed"}, "500 Oops": {"general-error", "failed"},
		} {
			session := r.alice.NewJingle(number)
			session.Send(mapping.SessionInitiate, webClient(t).offer())
			d := r.trunk.Called(t, "INVITE")
			d.Reply(d.Invite, status, "")
			expectEqual(t, "the reason for "+status, string(session.Expect(mapping.SessionTerminate).Reason.Condition), want[0])
			r.expectOutcome(want[1], status)
		}
		// A server's service-unavailable says that the user is offline. It must not become 503.
		d, invite := r.ring(aliceURI)
		proposal := r.alice.Expect("message", "propose")
		r.xmpp.Send(fmt.Sprintf("<message type='error' id='%s' from='%s' to='%s'>"+stanzaError("service-unavailable", "")+"</message>",
			proposal.Attr("id"), alice, proposal.Attr("from")))
		expectStatus(t, d.Final(invite), 480)
		r.expectOutcome("unreachable", alice+" cannot be reached")
	})
}

func TestRingTimeout(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		d, invite := r.ring(aliceURI)
		d.Expect("SIP/2.0 180")
		expectStatus(t, d.Final(invite), 480)
		missed := r.alice.Expect("message", "retract")
		expectEqual(t, "the recipient of the missed call", missed.Attr("to"), alice)
		expectText(t, missed.String(), "<store", "<cancel/>")
		r.expectOutcome("unanswered", "nobody answered within 1s")

		r.alice.Propose(number, "audio")
		d = r.trunk.Called(t, "INVITE")
		d.Reply(d.Invite, "180 Ringing", "")
		d.Accept("CANCEL", "")
		d.Reply(d.Invite, "487 Request Terminated", "")
		expectText(t, r.alice.Expect("message", "reject").String(), "<timeout/>")
	}, `calls.ring_timeout = "1s"`)
}

func TestRefusals(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		offer := plainPhone(t).offer().SDP()
		for _, c := range []struct {
			method, uri, body, header string
			status                    int
			says                      string
		}{
			{"OPTIONS", aliceURI, "", "", 200, "Allow: INVITE"},
			{"PUBLISH", aliceURI, "", "", 405, "Allow: INVITE"},
			{"SUBSCRIBE", aliceURI, "", "", 489, ""},
			{"REFER", aliceURI, "", "", 405, ""},
			{"DANCE", aliceURI, "", "", 501, ""},
			{"BYE", aliceURI, "", "To: <sip:a@b>;tag=unknown", 481, ""},
			{"CANCEL", aliceURI, "", "", 481, ""},
			{"INVITE", aliceURI, offer, "Require: precondition", 420, "Unsupported: precondition"},
			{"INVITE", aliceURI, offer, "Max-Forwards: 0", 483, ""},
			{"INVITE", aliceURI, offer, "Contact:", 400, "no Contact"},
			{"INVITE", aliceURI, offer, "From:", 400, "From"},
			{"INVITE", aliceURI, offer, "Content-Type: text/html", 415, "Accept: application/sdp"},
			{"INVITE", aliceURI, "v=0\r\n", "", 488, "no m= line"},
			{"INVITE", "sips:alice@" + gatewayIP, offer, "", 416, "sip.allow_sips"},
			{"INVITE", "mailto:alice@" + UserDomain, offer, "", 416, ""},
			{"INVITE", "sip:" + gatewayIP, offer, "", 404, "neither an extension"},
			// Hikvision
			{"INVITE", aliceURI, regexp.MustCompile(`m=(\w+) \d+`).ReplaceAllString(offer, "m=$1 0"), "", 488, "no usable sound or video"},
		} {
			response := r.trunk.Dial(t, c.uri).Ask(c.method, c.body, c.header+map[bool]string{true: "Subject: test"}[c.header == ""])
			expectStatus(t, response, c.status)
			expectText(t, response, c.says)
		}
		r.trunk.Write("\x00\xffnot SIP at all")
		r.trunk.Write("INVITE sip:a@b SIP/2.0\r\n\r\n")
		r.trunk.Sync()
		expectEqual(t, "the malformed messages", r.Metric("jinglesip_sip_refused_total", "malformed"), 3)

		// Responses go to the source port with rport, and to the Via's without.
		other := NewPhone(t, trunkIP+":5072", gatewaySIP)
		other.Announced = r.trunk.Announced
		expectText(t, other.Dial(t, aliceURI).Ask("OPTIONS", "").Header("Via"), "rport=5072")
		other.Write(strings.ReplaceAll("OPTIONS sip:a@b SIP/2.0\nVia: SIP/2.0/UDP "+r.trunk.Announced+";branch=z9hG4bK1\nFrom: <sip:a@b>;tag=1\nTo: <sip:a@b>\nCall-ID: lf\nCSeq: 1 OPTIONS\n\n", "\r", ""))
		r.trunk.Inbox.Take(t, "the answer to a message with LF alone", Starts("SIP/2.0 200"))
	})
}

func TestOwnCallThatComesBackIsALoop(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.alice.Propose(number, "audio")
		d := r.trunk.Called(t, "INVITE")
		d.Reply(d.Invite, "100 Trying", "")
		r.trunk.Write(strings.Replace(string(d.Invite), "Via:", "Via: SIP/2.0/UDP "+r.trunk.Announced+";branch=z9hG4bKloop\r\nVia:", 1))
		d.Expect("SIP/2.0 482")
		d.Reply(d.Invite, "482 Loop Detected", "")
		r.expectOutcome("failed", "482")
	})
}

func TestAnswerIsRepeatedUntilAcknowledged(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, dialog: r.trunk.Dial(t, aliceURI), client: webClient(t), phone: plainPhone(t)}
		route := "<sip:" + trunkIP + ":5070;lr;x=1>"
		invite := c.dialog.Send("INVITE", c.phone.offer().SDP(), "Record-Route: "+route+", <sip:far.test;lr>", "Contact: <sip:200@192.168.9.9>")
		r.trunk.Write(string(invite)) // a retransmission starts no second call
		c.jingle = r.alice.Proceed()
		c.accept()
		first := c.dialog.Expect("SIP/2.0 200")
		expectEqual(t, "the repeated 200", c.dialog.Expect("SIP/2.0 200"), first)
		expectEqual(t, "the Record-Route", strings.Join(first.Headers("Record-Route"), " "), route+" <sip:far.test;lr>")

		// The BYE waits for the ACK.
		c.jingle.Terminate(mapping.Success)
		r.Ended()
		r.trunk.Sync()
		if c.dialog.Inbox.Has(Starts("BYE")) {
			t.Error("the BYE came before the ACK")
		}
		c.answered(invite)
		bye := c.dialog.Accept("BYE sip:200@192.168.9.9", "")
		expectEqual(t, "the Route", strings.Join(bye.Headers("Route"), " "), route+" <sip:far.test;lr>")
		expectEqual(t, "the number of calls", len(r.Calls()), 1)
	})
}

func TestLargeInviteGoesOverTCPWhereThePeerTakesIt(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		picture := VP8
		picture.Params = []mapping.Param{{Name: "padding", Value: strings.Repeat("x", 1500)}}
		client := func() *party { return webClient(t).with(codecs{PCMU}, codecs{picture}) }
		listener := Must(net.Listen("tcp", trunkIP+":5070"))(t)
		c := &call{t: t, jingle: r.alice.NewJingle(number), client: client(), phone: plainPhone(t)}
		c.jingle.Send(mapping.SessionInitiate, c.client.offer())
		conn := Must(listener.Accept())(t)
		c.dialog = NewStreamPhone(t, conn, "TCP").Called(t, "INVITE")
		c.pickUp()
		c.accepted()
		c.expectMedia(audio, video)
		c.hangUp()

		_, _ = listener.Close(), conn.Close()
		r.AwaitMetric(0, "jinglesip_sip_connections")
		c = r.fromXMPP(client(), plainPhone(t))
		if len(c.dialog.Invite) < 2000 {
			t.Error("the INVITE is not large")
		}
		c.bye()
	})
}

func TestAnswerHasTheOffersLinesInOrder(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := plainPhone(t)
		secure := NewMedia(t, trunkIP, MediaOptions{Suite: mapping.SuiteCM80})
		phone.media[audio] = secure
		sdp := strings.Join([]string{
			"v=0", "o=Room System -1 0x1F IN ip4 " + trunkIP, "t=0 0", "c=IN ip4 " + trunkIP, "b=AS:768.5 ", "y=0100000001",
			"m=application 5000 UDP/BFCP *", "m=audio 5002 rtp/avp 0",
			fmt.Sprintf("m=audio %d RTP/SAVP 0", secure.Address().Port()), "a=crypto:1 " + mapping.SuiteCM80 + " " + secure.Line(mapping.Audio).Crypto[0].KeyParams + "|2^31",
			"m=video 5004 RTP/AVPF 96", "a=rtpmap:96 vp8/90000", "a=content:slides",
			fmt.Sprintf("m=video %d RTP/AVPF 96", phone.media[video].Address().Port()), "a=rtpmap:96 vp8/90000", "a=sendrecv ",
			"m=image 5006 udptl t38", "m=application 5008 RTP/AVP 100", "a=rtpmap:100 H224/4800",
		}, "\n")
		body := "--b\r\nContent-Type: application/isup\r\n\r\n\x01\x00\r\n--b\r\nContent-Type: application/sdp\r\n\r\n" + sdp + "\r\n--b--\r\n"
		c := &call{t: t, dialog: r.trunk.Dial(t, aliceURI), client: webClient(t), phone: phone}
		invite := c.dialog.Send("INVITE", body, "Content-Type: multipart/mixed;boundary=b")
		c.jingle = r.alice.Proceed()
		c.accept()
		lines := regexp.MustCompile(`m=.*\r`).FindAllString(regexp.MustCompile(` 2\d{4} `).ReplaceAllString(c.answered(invite).Body(), " PORT "), -1)
		expectEqual(t, "the answer", strings.Join(lines, ""), "m=application 0 UDP/BFCP *\rm=audio 0 RTP/AVP 0\rm=audio PORT RTP/SAVP 0\r"+
			"m=video 0 RTP/AVPF 96\rm=video PORT RTP/AVPF 96\rm=image 0 udptl t38\rm=application 0 RTP/AVP 100\r")
		c.expectMedia(audio, video)

		// So has the gateway's own offer later.
		c.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
		offer := c.reinvited()
		expectEqual(t, "the later offer", fmt.Sprint(len(offer.Media), offer.Media[2].Profile, offer.Media[3].Refused, offer.Media[4].Refused), "7RTP/SAVPtrue false")
		c.hangUp()
	})
}

func TestOddAnswers(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		// Dahua answers sound with sound and video.
		phone := plainPhone(t)
		phone.edit = func(s *mapping.Session) { s.Media = append(s.Media, phone.media[video].Line(mapping.Video, H264)) }
		c := r.fromXMPP(webClient(t).with(codecs{PCMU}, nil), phone)
		c.expectMedia(audio)
		expectEqual(t, "the number of contents", len(c.client.gateway.Media), 1)
		c.hangUp()

		// A phone renumbers a dynamic type, and spells it in lower case.
		phone = h264Phone(t)
		phone.edit = func(s *mapping.Session) { s.Media[video].Codecs[0].ID, s.Media[video].Codecs[0].Name = 120, "h264" }
		c = r.fromXMPP(webClient(t).with(codecs{PCMU}, codecs{H264}), phone)
		c.expectMedia(audio)
		expectEqual(t, "the spelling", c.client.line(video).Codecs[0].Name, "H264")
		expectEqual(t, "the type towards the phone", c.client.media[video].Reaches(phone.media[video], H264).PayloadType, 120)
		expectEqual(t, "the type towards the client", phone.media[video].Reaches(c.client.media[video], H264).PayloadType, H264.ID)
		c.hangUp()

		// A phone sends the second codec of its answer, and is then offered only the first.
		c = r.fromXMPP(webClient(t).with(codecs{PCMU, PCMA}, nil), plainPhone(t).with(codecs{PCMU, PCMA}, nil))
		c.expectMedia(audio) // until the client's leg is up, sound is dropped unseen
		c.phone.media[audio].Send(c.phone.media[audio].Packet(PCMA.ID, 0, false, Keyframe()))
		expectEqual(t, "the new offer", codecNames(c.reinvited().Media[audio]), "PCMU")
		c.hangUp()
	})
}

func TestEncryptionPolicyOfATrunk(t *testing.T) {
	for name, c := range map[string]struct {
		setting string
		phone   MediaOptions
		profile mapping.Profile
	}{
		"SDES with GCM":       {`encryption = "sdes"`, MediaOptions{Suite: mapping.SuiteGCM128}, mapping.SAVP},
		"SDES with AES-CM":    {`encryption = "sdes", rtcp_mux = true`, MediaOptions{Suite: mapping.SuiteCM80, Mux: true}, mapping.SAVP},
		"DTLS":                {`encryption = "dtls"`, MediaOptions{DTLS: true}, mapping.DTLSSAVPF},
		"DTLS with rtcp-mux":  {`encryption = "dtls", rtcp_mux = true`, MediaOptions{DTLS: true, Mux: true}, mapping.DTLSSAVPF},
		"best effort taken":   {`encryption = "sdes-optional"`, MediaOptions{Suite: mapping.SuiteCM80}, mapping.AVP},
		"best effort ignored": {`encryption = "sdes-optional"`, MediaOptions{}, mapping.AVP},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				phone := func() *party { return newParty(t, trunkIP, c.phone, codecs{PCMU}, codecs{VP8}) }
				for _, start := range []func(client, phone *party) *call{r.fromXMPP, r.fromSIP} {
					up := start(webClient(t), phone())
					expectEqual(t, "rtcp-mux", up.phone.line(video).RTCPMux, c.phone.Mux)
					up.expectMedia(audio, video)
					// Neither side's re-INVITE disturbs the keys.
					up.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
					up.phone.edit = func(s *mapping.Session) {
						for i := range s.Media {
							if f := &s.Media[i].Transport.Fingerprint; f.Value != "" && f.Setup != mapping.ActPass {
								f.Setup = mapping.Active
							}
						}
					}
					up.reinvited()
					up.jingle.Inform(mapping.Info{Name: mapping.InfoUnhold})
					up.reinvited()
					up.reoffer("INVITE", up.phone.offer())
					up.expectMedia(audio, video)
					up.hangUp()
				}
				session := r.alice.NewJingle(number)
				session.Send(mapping.SessionInitiate, webClient(t).offer())
				d := r.trunk.Called(t, "INVITE")
				expectEqual(t, "the offered profile", d.Invite.SDP(t).Media[audio].Profile, c.profile)
				if c.profile == mapping.AVP {
					d.Reply(d.Invite, "603 Decline", "")
					return
				}
				// It takes nothing in the clear: neither an answer, nor an offer.
				d.Reply(d.Invite, "200 OK", plainPhone(t).offer().SDP())
				d.Accept("BYE", "")
				expectEqual(t, "the reason", session.Expect(mapping.SessionTerminate).Reason.Condition, mapping.SecurityError)
				d, invite := r.ring(aliceURI)
				expectStatus(t, d.Final(invite), 488)
			}, oneTrunk(", "+c.setting))
		})
	}
}
