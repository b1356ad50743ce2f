package e2e

import (
	"slices"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestMonalsShuffledAnswerChangesNoCodec(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		client := webClient(t).with(codecs{PCMU, PCMA}, nil)
		client.edit = func(s *mapping.Session) { slices.Reverse(s.Media[audio].Codecs) }
		c := r.fromSIP(client, plainPhone(t).with(codecs{PCMU, PCMA}, nil))
		expectEqual(t, "the answer to the phone", codecNames(c.phone.gateway.Media[audio]), "PCMU")
		client.media[audio].Reaches(c.phone.media[audio], PCMU)
		c.hangUp()
	})
}

func TestMovimWithoutACameraGetsThePicture(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, dialog: r.trunk.Dial(t, aliceURI), client: webClient(t), phone: plainPhone(t)}
		invite := c.dialog.Send("INVITE", c.phone.offer().SDP())
		c.jingle = r.alice.Proceed()
		answer := c.client.answer(c.jingle.Expect(mapping.SessionInitiate).Session)
		answer.Media[video].Direction = mapping.SendOnly // which is written as senders='responder', as Movim writes recvonly
		c.jingle.Ask(mapping.Jingle{Action: mapping.SessionAccept, Initiator: alice, Session: answer})()
		c.client.connect(false)
		expectEqual(t, "the video in the answer to the phone", c.answered(invite).SDP(t).Media[video].Direction, mapping.RecvOnly)
		c.phone.media[video].Reaches(c.client.media[video], VP8)
		c.hangUp()
	})
}

func TestMovimsAddedVideoIsAnsweredWithASessionAccept(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, jingle: r.alice.NewJingle(number + "/sip"), client: webClient(t).with(codecs{PCMU}, nil), phone: plainPhone(t)}
		c.jingle.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Initiator: alice, Session: c.client.offer()})()
		c.dialog = r.trunk.Called(t, "INVITE")
		c.pickUp()
		c.accepted()
		offer := c.client.with(codecs{PCMU}, codecs{VP8}).offer()
		offer.Media = offer.Media[1:]
		offer.Media[0].Direction = mapping.SendOnly
		c.jingle.Send(mapping.ContentAdd, offer)
		c.reinvited()
		accept := c.jingle.Expect(mapping.SessionAccept)
		expectText(t, accept.XML.String(), "name='audio'", "name='video'", "senders='responder'") // which Movim reads as recvonly
		c.hangUp()
	})
}

func TestPhoneAnswersWithTheNumberOfAnotherCodec(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		renumbered, phone := H264, h264Phone(t)
		renumbered.ID = VP8.ID
		phone.edit = func(s *mapping.Session) { s.Media[video].Codecs[0].ID = renumbered.ID }
		c := r.fromXMPP(webClient(t).with(codecs{PCMU}, codecs{VP8, H264}), phone)
		expectEqual(t, "the type towards the client", phone.media[video].Reaches(c.client.media[video], renumbered).PayloadType, H264.ID)
		c.hangUp()
	})
}

func TestDeviceThatAPBXHandsASecureCallToGetsANewKey(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		secure := func(ip string) *party {
			return newParty(t, ip, MediaOptions{Suite: mapping.SuiteCM80}, codecs{PCMU}, nil)
		}
		c := r.fromSIP(webClient(t), secure(trunkIP))
		offer := c.dialog.Final(c.dialog.Send("INVITE", "")).SDP(t)
		c.phone = secure(phoneIP)
		c.dialog.Send("ACK", c.phone.answer(offer).SDP())
		c.dialog.Reply(c.dialog.Expect("INVITE"), "491 Request Pending", "")
		if again := c.reinvited(); again.Media[audio].Crypto[0] == offer.Media[audio].Crypto[0] {
			t.Error("the new device is offered the key whose roll-over count it cannot know")
		}
		c.phone.connect(false)
		c.expectMedia(audio)
		c.hangUp()
	})
}
