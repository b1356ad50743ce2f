package e2e

import (
	"crypto/tls"
	"fmt"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func doorParty(t *testing.T) *party { return newParty(t, phoneIP, MediaOptions{}, codecs{PCMU}, nil) }

func TestCallFollowsAPhoneWhoseNATChangesItsPort(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		before, after := r.registered(phoneIP+":5070"), NewPhone(t, phoneIP+":6000", gatewaySIP)
		c := place(t, r.alice, door, before, webClient(t), doorParty(t))
		after.Announced, after.Password = before.Announced, Password
		expectStatus(t, after.Register("Path: <sip:edge.test;lr>"), 200)
		c.jingle.Terminate(mapping.Success)
		bye := after.Called(t, "BYE")
		bye.Reply(bye.Invite, "200 OK", "")

		r.alice.Propose(door, "audio")
		expectEqual(t, "the route", refuseAt(t, after, "INVITE", "486 Busy Here").Invite.Header("Route"), "<sip:edge.test;lr>")
	})
}

func TestPhoneOnTLSGetsTimeToConnectAgain(t *testing.T) {
	scenario(t, func(t *testing.T) {
		certificate, key := WriteCertificate(t, t.TempDir(), gatewayIP)
		r := newRig(t, `sip.listen = ["tls://`+gatewayIP+`:5061"]`, `sip.trunks = []`, `sip.allow_sips = true`, `media.timeout = "1s"`,
			fmt.Sprintf("sip.tls_certificate = %q", certificate), fmt.Sprintf("sip.tls_key = %q", key))
		connect := func() *Phone {
			p := NewStreamPhone(t, Must(tls.Dial("tcp", gatewayIP+":5061", &tls.Config{InsecureSkipVerify: true}))(t), "TLS")
			p.Password = Password
			return p
		}
		c := &call{t: t, dialog: connect().Dial(t, "sips:echo@"+gatewayIP), phone: doorParty(t)}
		answer := c.answered(c.dialog.SendLoggedIn("INVITE", withDirection(c.phone.offer(), mapping.Inactive).SDP()))
		expectText(t, answer.Header("Contact"), "<sips:")
		awaitSaved(t, r.Gateway, 1)
		restart(t, r.Gateway, syscall.SIGUSR2)
		r.AwaitEntry("has no connection") // for the probe of a silent call
		phone := connect()
		expectStatus(t, phone.Register(), 200)
		probe := phone.Called(t, "OPTIONS")
		probe.Reply(probe.Invite, "481 Call Does Not Exist", "")
		r.expectOutcome("dropped", "481")
		probe.Accept("BYE", "")
		expectClean(t, r.Gateway)
	})
}

func TestPeerCannotFloodItsOwnCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c, status := r.fromXMPP(webClient(t), plainPhone(t)), 200
		for i := 0; i < 5000 && status == 200; i++ {
			status = c.dialog.Ask("OPTIONS", "").Status()
		}
		expectEqual(t, "the refusal", status, 500)
		expectEqual(t, "the count", r.Metric("jinglesip_sip_refused_total", `cause="rate"`), 1)
		c.bye()
	})
}

func TestByeEndsTheCallWhateverItRequires(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		expectStatus(t, c.dialog.Ask("BYE", "", "Require: unknown"), 200)
		c.jingle.Expect(mapping.SessionTerminate)
	})
}

func TestCalleeCannotFloodACallThatRings(t *testing.T) {
	for name, flood := range map[string]func(*Dialog){
		"with responses": func(d *Dialog) { d.Reply(d.Invite, "183 Session Progress", "") },
		"with BYEs":      func(d *Dialog) { d.Send("BYE", "") },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				r.alice.Propose(number, "audio")
				d := r.trunk.Called(t, "INVITE")
				d.Reply(d.Invite, "180 Ringing", "")
				Until(t, "a refusal", func() bool {
					for range 50 {
						flood(d)
					}
					return r.Metric("jinglesip_sip_refused_total", `cause="rate"`) > 0
				})
				Until(t, "the ACK", func() bool { // The flood may cost a datagram, so the callee repeats itself as phones do.
					d.Reply(d.Invite, "486 Busy Here", "")
					_, acknowledged := d.Inbox.Poll(0, Starts("ACK"))
					return acknowledged
				})
				r.expectOutcome("busy", "486")
			})
		})
	}
}

func TestCredentialsOfAReinvitePlaceNoCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := r.registered(phoneIP + ":0")
		c := &call{t: t, dialog: phone.Dial(t, aliceURI), client: webClient(t), phone: doorParty(t)}
		offer := c.phone.offer().SDP()
		challenge := c.dialog.Ask("INVITE", offer)
		invite := c.dialog.Send("INVITE", offer, c.dialog.Login("INVITE", challenge, 1))
		c.jingle = r.alice.Proceed()
		c.accept()
		c.answered(invite)
		next := c.dialog.Login("INVITE", challenge, 2)
		expectStatus(t, c.dialog.Ask("INVITE", offer, next), 200)
		expectStatus(t, phone.Dial(t, "sip:echo@"+gatewayIP).Ask("INVITE", offer, next), 401)
		c.hangUp()
	})
}

func TestDeviceThatIsRungDirectlyChangesItsMind(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		old := r.xmpp.User(t, bob+"/old", rtpFeatures...)
		old.Introduce()
		dialog, invite := r.ring("sip:bob@" + gatewayIP)
		session, _ := old.Called()
		session.AskXML("transport-replace", "<content creator='initiator' name='audio'/>")
		session.Expect(mapping.TransportReject)
		session.Terminate(mapping.Decline)
		expectStatus(t, dialog.Final(invite), 603)
	})
}
