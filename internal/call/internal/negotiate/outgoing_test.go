package negotiate

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// settle has a phone answer every re-INVITE that is due, and returns those.
func settle(t *testing.T, m *Media, p phone) (offers []string) {
	t.Helper()
	for m.SIP.Exchange.Due(time.Now()) {
		offer := m.NextOfferToSIP()
		offers = append(offers, brief(offer))
		if len(offers) > 4 {
			t.Fatalf("the offers do not end: %q", offers)
		}
		check(t, m.TakeSIPAnswer(offer, p.answer(offer), fromPhone))
	}
	return offers
}

func dial(t *testing.T, m *Media, policy Policy, p phone) (invite mapping.Session) {
	t.Helper()
	invite, err := m.OfferToSuccessor(policy, bothKinds)
	check(t, err)
	m.Promote()
	check(t, m.TakeSIPAnswer(invite, p.answer(invite), fromPhone))
	return invite
}

// propose has a client call a phone by XEP-0353, and returns the re-INVITEs and the answer to the client.
func propose(t *testing.T, m *Media, policy Policy, c client, p phone) (reinvites []string, accept mapping.Session) {
	t.Helper()
	dial(t, m, policy, p)
	check(t, m.TakeClientOffer(modern, c.offer()))
	m.AskSIP()
	reinvites = settle(t, m, p)
	accept, err := m.AnswerClient()
	check(t, err)
	return append(reinvites, settle(t, m, p)...), accept
}

func phoneWith(sound []mapping.Codec, picture ...mapping.Codec) phone {
	return phone{codecs: [2][]mapping.Codec{sound, picture}}
}

var (
	g711      = []mapping.Codec{pcmu, pcma}
	onlyPCMU  = client{codecs: [2][]mapping.Codec{{pcmu}, {baseline}}}
	deskPhone = phoneWith(g711, vp8, baseline)
)

func TestClientCallsPhone(t *testing.T) {
	// A line that asks nothing is repeated from the INVITE until the client has its answer.
	const sameSound = "opus G722 PCMU PCMA | "
	for _, row := range []struct {
		name          string
		client        client
		phone         phone
		policy        Policy
		withoutFFmpeg bool

		// reinvites are the beginnings of the offers that follow the INVITE.
		reinvites     []string
		accept, paths string
	}{
		{name: "Chromium to a desk phone", client: chromium, phone: deskPhone, accept: "PCMU tones | VP8", paths: "direct direct"},
		{name: "Conversations to a Baseline door", client: conversations, phone: phoneWith(g711, baseline), accept: "H264(42e0,1) | PCMU tones", paths: "direct direct"},
		{
			name: "Dino to a Baseline door", client: dino, phone: phoneWith(g711, baseline),
			reinvites: []string{sameSound + "VP8 H264(42e0,1) H264(42e0,0)"}, accept: "PCMU | VP8", paths: "direct converted",
		},
		{
			name: "Dino to a Baseline door without FFmpeg", client: dino, phone: phoneWith(g711, baseline), withoutFFmpeg: true,
			reinvites: []string{sameSound + "VP8 H264(42e0,1)", "PCMU | -"}, accept: "PCMU | VP8", paths: "direct none",
		},
		{
			name: "Chromium to a door that answers with Main", client: chromium, phone: phone{codecs: [2][]mapping.Codec{g711, {mainH264}}, ownProfile: true, single: true},
			accept: "PCMU tones | H264(4d00,1)", paths: "direct direct",
		},
		{
			name: "Monal to a door that answers with Main", client: monal, phone: phone{codecs: [2][]mapping.Codec{g711, {mainH264}}, ownProfile: true, single: true},
			reinvites: []string{sameSound + "H264(640c,1) H264(42e0,1) VP8"}, accept: "PCMU tones | H264(640c,1)", paths: "direct converted",
		},
		{
			name: "Chromium to a door that must be offered Main", client: chromium, phone: phoneWith(g711, mainH264), withoutFFmpeg: true,
			reinvites: []string{sameSound + "VP8 H264(42e0,1) H264(4d00,1) AV1"}, accept: "PCMU tones | H264(4d00,1)", paths: "direct direct",
		},
		{
			name: "Dino to a door that must be offered Main", client: dino, phone: phoneWith(g711, mainH264),
			reinvites: []string{sameSound + "VP8 H264(42e0,1) H264(42e0,0) H264(4d00,1) H264(6400,1)"}, accept: "PCMU | VP8", paths: "direct converted",
		},
		{
			name: "Conversations to a door that must be offered High", client: conversations, phone: phoneWith(g711, high), withoutFFmpeg: true,
			reinvites: []string{sameSound + "VP8 H264(42e0,1) H264(640c,1) H264(6400,1)"}, accept: "H264(640c,1) | PCMU tones", paths: "direct direct",
		},
		{
			name: "Movim to a phone without video, which has been offered all", client: movim, phone: phoneWith(g711), withoutFFmpeg: true,
			accept: "PCMU tones | H264(42e0,1)", paths: "direct none",
		},
		{
			name: "pjsip, which answers with the first codec that it has", client: onlyPCMU, phone: phone{codecs: [2][]mapping.Codec{{opus, pcmu}, {vp8, baseline}}, single: true},
			reinvites: []string{"PCMU tones | H264(42e0,1) VP8"}, accept: "PCMU | H264(42e0,1)", paths: "direct direct",
		},
		{
			name: "phone that answers with its favourite", client: onlyPCMU, phone: phone{codecs: [2][]mapping.Codec{{g722, pcmu}, {baseline}}, single: true, ownOrder: true},
			reinvites: []string{"PCMU tones | VP8"}, accept: "PCMU | H264(42e0,1)", paths: "direct direct",
		},
		{
			name: "phone that closes its sound when it is asked", client: onlyPCMU, phone: phoneWith([]mapping.Codec{g722}, baseline),
			reinvites: []string{"PCMU tones | VP8", "PCMU opus G722 PCMA"}, accept: "PCMU | H264(42e0,1)", paths: "converted direct",
		},
		{
			name: "phone whose first codec the client lacks", client: onlyPCMU, phone: deskPhone,
			reinvites: []string{"PCMU | H264(42e0,1)"}, accept: "PCMU | H264(42e0,1)", paths: "direct direct",
		},
		{
			name: "policy that names a codec which only the client's offer shows", client: chromium, phone: phoneWith(g711, av1), policy: Policy{Codecs: []string{"PCMA", "AV1"}},
			reinvites: []string{"PCMA | AV1"}, accept: "PCMA tones | AV1", paths: "direct direct",
		},
		{
			name: "policy without video", client: chromium, phone: deskPhone, policy: Policy{Codecs: []string{"PCMA"}},
			accept: "PCMA tones | VP8", paths: "direct none",
		},
	} {
		t.Run(row.name, func(t *testing.T) {
			m := newMedia(row.withoutFFmpeg)
			reinvites, accept := propose(t, m, row.policy, row.client, row.phone)
			if !slices.EqualFunc(reinvites, row.reinvites, beginsLike) {
				t.Errorf("the re-INVITEs:\n got %q\nwant %q", reinvites, row.reinvites)
			}
			expect(t, "the answer to the client", brief(accept), row.accept)
			expect(t, "the paths", paths(m), row.paths)
		})
	}
}

// beginsLike compares two briefs line by line. Codecs that are converted come last, and which there are is not tested here.
func beginsLike(got, want string) bool {
	gotLines := strings.Split(got, " | ")
	for i, line := range strings.Split(want, " | ") {
		if i >= len(gotLines) || !strings.HasPrefix(gotLines[i], line) {
			return false
		}
	}
	return true
}

func TestFirstOfferFollowsThePolicy(t *testing.T) {
	for _, row := range []struct {
		codecs []string
		offer  string // empty: the call is refused
	}{
		{nil, "opus G722 PCMU PCMA tones | VP8 H264(42e0,1) H264(42e0,0) VP9"},
		{[]string{"PCMA", "H264"}, "PCMA tones | H264(42e0,1) H264(42e0,0)"},
		{[]string{"vp9", "pcma", "VP8", "opus/48000/2", "G729"}, "PCMA opus tones | VP9 VP8"},
		{[]string{"G722", "telephone-event"}, "G722 tones"},
		{[]string{"VP8", "telephone-event"}, "opus G722 PCMU PCMA tones | VP8"},
		{[]string{"G729", "VP8"}, ""},
	} {
		offer, err := newMedia(true).OfferToSuccessor(Policy{Codecs: row.codecs}, bothKinds)
		expect(t, fmt.Sprint("the offer for ", row.codecs), brief(offer), row.offer)
		if refused := errors.Is(err, ErrNoCodec); refused != (row.offer == "") {
			t.Errorf("for %v, the error is %v", row.codecs, err)
		}
	}
}

func TestPeerWithoutAScreenOnlySendsVideo(t *testing.T) {
	m := newMedia(true)
	reinvites, _ := propose(t, m, Policy{NoScreen: true, Codecs: []string{"PCMU", "H264"}}, onlyPCMU, deskPhone)
	expect(t, "the re-INVITEs", strings.Join(reinvites, "; "), "")
	expect(t, "the direction of the picture", m.SIP.Local.Media[video].Direction.String(), "recvonly")
	plan := m.Plan()
	if plan.Video.Ends[relay.SIP].Send || !plan.Audio.Ends[relay.SIP].Send {
		t.Errorf("the peer is sent video: %v, and sound: %v", plan.Video.Ends[relay.SIP].Send, plan.Audio.Ends[relay.SIP].Send)
	}
	if m.HeldBySIP() || m.OwesPicture(relay.SIP) {
		t.Errorf("the call is held: %v, and the peer is owed a picture: %v", m.HeldBySIP(), m.OwesPicture(relay.SIP))
	}
}

func TestBundleFollowsTheClient(t *testing.T) {
	for name, c := range map[string]client{"Conversations": conversations, "Dino": dino} {
		called, calling := newMedia(false), newMedia(false)
		pickUp(t, called, baresip, c)
		propose(t, calling, Policy{}, c, deskPhone)
		for _, m := range []*Media{called, calling} {
			plan := m.Plan()
			shared := plan.Audio.Ends[relay.XMPP].Port == plan.Video.Ends[relay.XMPP].Port
			if shared != c.bundles || (len(m.XMPP.Local.Bundle) == 2) != c.bundles {
				t.Errorf("%s has the group %v and the ports %v", name, m.XMPP.Local.Bundle, m.XMPP.Ports)
			}
		}
	}
}

func TestChangesWaitForTheOfferThatIsUnderWay(t *testing.T) {
	m := newMedia(false)
	propose(t, m, Policy{}, chromium, deskPhone)
	x, now := &m.SIP.Exchange, time.Now()
	m.Hold(true)
	hold := m.NextOfferToSIP()
	m.Hold(false)
	if x.Due(now) {
		t.Fatal("a second offer is due before the first has its answer")
	}
	check(t, m.TakeSIPAnswer(hold, deskPhone.answer(hold), fromPhone))
	if m.HeldBySIP() {
		t.Error("the phone's answer to a hold counts as a hold of its own")
	}
	m.NextOfferToSIP()
	x.Postpone(now.Add(time.Second))
	if x.Due(now) || !x.Due(now.Add(time.Second)) {
		t.Errorf("a postponed offer is not due at its time: %+v", x)
	}
	expect(t, "the offer that is tried again", brief(m.NextOfferToSIP()), "PCMU | VP8")
	m.Resume()
	expect(t, "the offers after a restart", fmt.Sprint(settle(t, m, deskPhone)), "[PCMU | VP8]")
}

func TestRefusedQuestionAboutSoundDoesNotCostTheVideo(t *testing.T) {
	m, door := newMedia(false), phoneWith([]mapping.Codec{g722}, mainH264)
	dial(t, m, Policy{}, door)
	check(t, m.TakeClientOffer(modern, onlyPCMU.offer()))
	m.AskSIP()
	m.NextOfferToSIP()
	m.OfferRefused()
	settle(t, m, door)
	_, err := m.AnswerClient()
	check(t, err)
	expect(t, "the paths", paths(m), "converted converted")
}

func TestSuccessorChangesNothingUntilItsAnswerIsOfUse(t *testing.T) {
	m := newMedia(false)
	_, accept := propose(t, m, Policy{}, chromium, deskPhone)
	before := m.Plan()
	offer, err := m.OfferToSuccessor(Policy{}, bothKinds)
	check(t, err)
	meanwhile := m.Plan()
	expect(t, "the streams meanwhile", fmt.Sprint(meanwhile.Audio, meanwhile.Video), fmt.Sprint(before.Audio, before.Video))
	expect(t, "the number of links meanwhile", fmt.Sprint(len(meanwhile.Links)), fmt.Sprint(len(before.Links)+2))

	silent := phoneWith([]mapping.Codec{g729}, vp8)
	if err := m.PromoteWithAnswer(offer, silent.answer(offer), fromPhone); !errors.Is(err, ErrNoCodec) {
		t.Errorf("a successor without sound gives %v", err)
	}
	expect(t, "the plan after that", fmt.Sprint(m.Plan()), fmt.Sprint(meanwhile))

	check(t, m.PromoteWithAnswer(offer, phoneWith([]mapping.Codec{g722}, baseline).answer(offer), fromPhone))
	expect(t, "the paths", paths(m), "converted converted")
	expect(t, "the client's description", brief(m.XMPP.Local), brief(accept))
	expect(t, "the number of links afterwards", fmt.Sprint(len(m.Plan().Links)), fmt.Sprint(len(before.Links)))
}

func TestBellWithACameraIsOfferedNoVideo(t *testing.T) {
	m := newMedia(false)
	reinvites, accept := propose(t, m, Policy{Camera: true}, chromium, deskPhone)
	expect(t, "the bell's media, and the re-INVITEs", fmt.Sprint(m.Kinds(relay.SIP), reinvites), "[audio] []")
	expect(t, "the answer to the client", brief(accept), "PCMU tones | H264(42e0,1)")
	m.TakeCamera(Camera{Codec: mapping.Codec{Name: "H265", ClockRate: videoClock}})
	expect(t, "the paths once the camera has spoken", paths(m), "direct converted")
}

func TestMissingConversionStaysTheCause(t *testing.T) {
	const cause = "conversion is off"
	m := newMedia(true)
	propose(t, m, Policy{}, dino, phoneWith(g711, baseline))
	if why := m.Picture().Why; !strings.Contains(why, cause) || !m.OwesPicture(relay.XMPP) {
		t.Errorf("after the gateway has closed the line: %s", why)
	}

	m = newMedia(true)
	check(t, m.TakeClientOffer(modern, dino.offer()))
	dial(t, m, Policy{}, phoneWith(g711, baseline))
	_, err := m.AnswerClient()
	check(t, err)
	if why := m.Picture().Why; !strings.Contains(why, cause) {
		t.Errorf("after the phone has refused the client's codec: %s", why)
	}
}
