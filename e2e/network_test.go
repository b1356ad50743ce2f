package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// behindRouter makes a host at 192.168.5.2, whose router is 10.98.0.2 to the test's network and follows the given rules.
func behindRouter(t *testing.T, rules string) host {
	router, inner := newHost(t, "router"), newHost(t, "inner")
	shell(t, "ip addr add 10.98.0.1/24 dev router; ip link set inner netns router")
	router.shell(`ip addr add 10.98.0.2/24 dev eth0; ip route add default via 10.98.0.1
		ip addr add 192.168.5.1/24 dev inner; ip link set inner up
		echo 1 >/proc/sys/net/ipv4/ip_forward; nft 'table ip nat { ` + rules + ` }'`)
	inner.shell("ip addr add 192.168.5.2/24 dev eth0; ip route add default via 192.168.5.1")
	return inner
}

func TestGatewayBehindNAT(t *testing.T) {
	scenario(t, func(t *testing.T) {
		inner := behindRouter(t, `chain in { type nat hook prerouting priority -100; iif eth0 dnat to 192.168.5.2; };
			chain out { type nat hook postrouting priority 100; oif eth0 snat to 10.98.0.2; };`)
		r := &rig{t: t, xmpp: StartScriptedServer(t, "10.98.0.1:0"), trunk: NewPhone(t, trunkIP+":5070", "10.98.0.2:5060")}
		r.Gateway = newGateway(t, r.xmpp.Address, `media.address = "10.98.0.2"`, `media.local_networks = []`,
			`sip.listen = ["udp://0.0.0.0:5060"]`, `http.listen = "0.0.0.0:9471"`)
		r.Program, r.HTTP = []string{"ip", "netns", "exec", inner.name, program()}, "10.98.0.2:9471"
		r.Start()
		r.alice, r.trunk.User = r.xmpp.User(t, alice+"/one"), "200"
		for _, start := range []func(client, phone *party) *call{r.fromXMPP, r.fromSIP} {
			c := start(webClient(t), plainPhone(t))
			c.expectMedia(audio, video)
			expectNoText(t, string(c.dialog.Invite)+c.dialog.Target+c.phone.gateway.SDP()+c.client.gateway.SDP(), "192.168.")
			c.bye()
		}
		expectClean(t, r.Gateway)
	})
}

func TestPhoneAndClientBehindNAT(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		inner := behindRouter(t, `chain out { type nat hook postrouting priority 100; oif eth0 masquerade fully-random; };`)
		var sip *Phone
		var client, phone *party
		var neighbour *Media
		inner.do(func() {
			sip = r.registered("192.168.5.2:5060")
			client, phone = newParty(t, "192.168.5.2", WebRTC, codecs{PCMU}, codecs{VP8}).bundled(), newParty(t, "192.168.5.2", MediaOptions{}, codecs{PCMU}, codecs{VP8})
			neighbour = NewMedia(t, "192.168.5.2", MediaOptions{})
		})
		c := place(t, r.alice, door, sip, client, phone)
		for k := range kinds {
			phone.media[k].Reaches(client.media[k], phone.codec(k)) // only now does the gateway know the way back
		}
		c.expectMedia(audio, video)

		// Neither a neighbour behind the same NAT nor a stranger can feed the stream or draw it away.
		for i, thief := range []*Media{neighbour, NewMedia(t, strangerIP, MediaOptions{})} {
			thief.Connect(*phone.line(audio), false)
			thief.Send(thief.Packet(PCMU.ID, 0, false, []byte("intruder")))
			r.AwaitMetric(float64(i+1), "jinglesip_rtp_dropped_packets_total", "unknown_source")
			c.expectMedia(audio)
			if thief.RTP.Has(nil) || client.media[audio].RTP.Has(func(p *rtp.Packet) bool { return string(p.Payload) == "intruder" }) {
				t.Error("a third party has got into the stream")
			}
		}
		c.hangUp()
	})
}

// The kernel sends such a PBX's media from the address that it goes to, and not from the loopback address that it names.
func TestPBXOnLoopbackIsHeard(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		pbx, ends := NewPhone(t, "127.0.0.1:5071", "127.0.0.1:5060"), newParty(t, gatewayIP, MediaOptions{}, codecs{PCMU}, nil)
		ends.edit = func(s *mapping.Session) {
			for i := range s.Media {
				s.Media[i].Transport.IP = netip.MustParseAddr("127.0.0.1")
			}
		}
		c := place(t, r.alice, number, pbx, webClient(t).with(codecs{PCMU}, nil), ends)
		ends.media[audio].Reaches(c.client.media[audio], PCMU)
		c.client.media[audio].Reaches(ends.media[audio], PCMU)
		c.hangUp()
	}, `sip.listen = ["udp://0.0.0.0:5060"]`, `sip.trunks = [{name = "pbx", uri = "sip:127.0.0.1:5071", trust = ["127.0.0.1"]}]`)
}

func TestIPv6AndMixedCalls(t *testing.T) {
	scenario(t, func(t *testing.T) {
		shell(t, fmt.Sprintf("for ip in %s %s; do ip addr add $ip/64 dev near nodad; done", gatewayIP6, peerIP6))
		sip6 := "[" + gatewayIP6 + "]:5060"
		r := newRig(t, `media.address6 = "`+gatewayIP6+`"`, `sip.listen = ["udp://`+gatewaySIP+`", "udp://[::]:5060"]`, `sip.trunks = [
			{name = "four", uri = "sip:`+trunkIP+`:5070", trust = ["`+trunkIP+`"], patterns = ["200"]},
			{name = "six", uri = "sip:[`+peerIP6+`]:5070", trust = ["fd99::/64"]}]`)
		trunk6 := NewPhone(t, "["+peerIP6+"]:5070", sip6)
		trunk6.User = "600"
		for _, c := range []struct {
			clientIP, phoneIP string
			trunk             *Phone
		}{{peerIP6, peerIP6, trunk6}, {clientIP, peerIP6, trunk6}, {peerIP6, trunkIP, r.trunk}} {
			client := func() *party { return newParty(t, c.clientIP, WebRTC, codecs{PCMU}, codecs{VP8}).bundled() }
			phone := func() *party { return newParty(t, c.phoneIP, MediaOptions{}, codecs{PCMU}, codecs{VP8}) }
			for _, start := range []func() *call{
				func() *call { return place(t, r.alice, c.trunk.User+"@"+Domain, c.trunk, client(), phone()) },
				func() *call { return receive(t, r.alice, "sip:alice@"+sip6, c.trunk, client(), phone()) },
			} {
				up := start()
				expectEqual(t, "the family of the SDP", up.phone.line(audio).Transport.IP.Is6(), netip.MustParseAddr(c.phoneIP).Is6())
				up.expectMedia(audio, video)
				up.hangUp()
			}
		}
		expectClean(t, r.Gateway)
	})
}

func TestSignallingCannotAimAtForbiddenAddresses(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		shell(t, "ip addr add 169.254.7.7/16 dev near")
		inside, linkLocal := NewMedia(t, "127.0.0.1", MediaOptions{Mux: true}), NewMedia(t, "169.254.7.7", MediaOptions{Mux: true})
		inside.Tap()
		targets := []netip.AddrPort{inside.Address(), linkLocal.Address()}
		for _, text := range []string{gatewaySIP, gatewayIP + ":20010", "224.0.0.251:5353", "255.255.255.255:9"} {
			targets = append(targets, netip.MustParseAddrPort(text))
		}
		up := r.fromSIP(webClient(t), plainPhone(t))
		for _, target := range targets {
			aim := func(s *mapping.Session) {
				s.Media[audio].Transport = mapping.Transport{IP: target.Addr(), Port: target.Port()}
			}
			phone := plainPhone(t)
			phone.edit = aim
			expectStatus(t, r.trunk.Dial(t, "sip:bob@"+gatewayIP).Ask("INVITE", phone.offer().SDP()), 488)
			expectStatus(t, up.dialog.Ask("INVITE", phone.offer().SDP()), 488)
			session := r.alice.NewJingle("201@" + Domain)
			session.Send(mapping.SessionInitiate, phone.offer())
			expectText(t, session.Expect(mapping.SessionTerminate).Reason.Text, "media cannot be sent to "+target.String())
		}
		r.AwaitMetric(float64(3*len(targets)), "jinglesip_media_refused_addresses_total")

		// Nor can an RTCP attribute, a candidate, a Contact or a route.
		shell(t, `nft 'table inet watch { chain out { type filter hook output priority 0; meta l4proto udp ip daddr { 127.0.0.1, 169.254.7.7 } counter; }; }'`)
		offer := up.phone.offer()
		offer.Media[video].Transport.RTCPIP, offer.Media[video].Transport.RTCPPort = inside.Address().Addr(), inside.Address().Port()
		expectStatus(t, up.dialog.Ask("INVITE", offer.SDP(), "Contact: <sip:200@"+inside.Address().String()+">"), 200)
		up.expectMedia(video)
		up.hangUp()
		client := webClient(t)
		client.edit = func(s *mapping.Session) {
			transport := &s.Media[audio].Transport
			for _, target := range targets[:2] {
				transport.Candidates = append(transport.Candidates, mapping.Candidate{
					Foundation: "2", Component: 1, Protocol: "udp", Priority: 1<<31 - 1, Address: target.Addr().String(), Port: target.Port(), Type: "host",
				})
			}
		}
		up = &call{t: t, dialog: r.trunk.Dial(t, aliceURI), client: client, phone: plainPhone(t)}
		invite := up.dialog.Send("INVITE", up.phone.offer().SDP(), "Record-Route: <sip:"+linkLocal.Address().String()+";lr>")
		up.jingle = r.alice.Proceed()
		up.accept()
		up.answered(invite)
		up.expectMedia(audio, video)
		up.hangUp()
		expectText(t, shell(t, "nft list table inet watch"), "counter packets 0 ")
	})
}
