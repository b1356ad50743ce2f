package sipside

import (
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"

	peer "jinglesip/internal/testpeer"
)

func TestHowLongARegistrarKeepsOurContact(t *testing.T) {
	const ours, other = "sip:office@192.0.2.1:5060", "sip:office@198.51.100.7:5060"
	for headers, want := range map[string]int{
		"Server: x":     300,
		"Expires: 120":  120,
		"Expires: 9000": 300,
		"Expires: 120|Contact: <" + ours + ">;expires=60":                       60,
		"Contact: <" + other + ">;expires=5, <" + ours + ">;expires=60":         60,
		"Contact: <" + ours + ">;expires=60|Contact: <" + other + ">;expires=5": 60,
		"Contact: <" + other + ">;expires=45":                                   45, // ours, as seen behind a NAT
	} {
		response := peer.Must(parse([]byte("SIP/2.0 200 OK\r\n" + strings.ReplaceAll(headers, "|", "\r\n") + "\r\nContent-Length: 0\r\n\r\n")))(t)
		if got := granted(response.(*sip.Response), ours, 300); got != want {
			t.Errorf("%q grants %d s, not %d", headers, got, want)
		}
	}
}

func TestWaysThroughNATsAreKeptOpen(t *testing.T) {
	s := newRig(t)
	s.SetPeers(Peers{
		Phones: []Phone{{User: "door", Password: peer.Password}},
		Trunks: []Trunk{{Name: "carrier", URI: "sip:" + s.trunk.Address.String(), Username: "office", Password: peer.Password, Register: true}},
	})
	d := s.trunk.Called(t, "REGISTER")
	d.Reply(d.Invite, "200 OK", "", "Contact:")
	peer.Until(t, "the registration", func() bool { return s.Trunks()[0].Registered })
	phone := peer.NewPhone(t, "127.0.0.2:0", s.Listeners()[0].Address.String())
	phone.Announced, phone.Password = "192.168.7.7:5060", peer.Password
	expectStatus(t, phone.Register(), 200)
	s.loop.Wait(s.sweep)
	for _, p := range []*peer.Phone{s.trunk, phone} {
		p.Inbox.Take(t, "a keep-alive", peer.Starts("\r\n\r\n$"))
	}
}
