package component

import (
	"testing"

	"jinglesip/mapping"
)

func TestTrickledCandidatesAreBounded(t *testing.T) {
	x := exchange{local: mapping.Session{Media: []mapping.Media{{Name: "sound"}}}}
	trickle := func(ufrag string, port uint16) []mapping.Candidate {
		candidate := mapping.Candidate{Component: 1, Protocol: "udp", Address: "192.0.2.1", Port: port}
		transport := mapping.Transport{ICE: true, Ufrag: ufrag, Pwd: "secret", Candidates: []mapping.Candidate{candidate}}
		if err := x.trickle(mapping.Session{Media: []mapping.Media{{Name: "sound", Transport: transport}}}); err != nil {
			t.Fatal(err)
		}
		return x.remote.Media[0].Transport.Candidates
	}
	for n := 1; n <= 2*maxCandidates; n++ {
		if kept := trickle("first", uint16(n)); len(kept) != min(n, maxCandidates) || kept[0].Port != 1 {
			t.Fatalf("of %d candidates, these are kept: %v", n, kept)
		}
	}
	if kept := trickle("second", 9000); len(kept) != 1 || kept[0].Port != 9000 {
		t.Errorf("after a restart, these are kept: %v", kept)
	}
}

func TestLateCandidateForRTPReplacesOneForRTCP(t *testing.T) {
	var known []mapping.Candidate
	for port := range uint16(maxCandidates) {
		known = append(known, mapping.Candidate{Component: uint8(1 + port%2), Protocol: "udp", Port: port})
	}
	relayed := mapping.Candidate{Component: 1, Protocol: "udp", Port: 9000, Type: "relay"}
	merged := mergeCandidates(known, []mapping.Candidate{{Component: 2, Protocol: "udp", Port: 9001}, {Component: 1, Protocol: "tcp", Port: 9}, relayed})
	expect(t, "the count", len(merged), maxCandidates)
	expect(t, "the port in place of the first for RTCP", merged[1].Port, relayed.Port)
	expect(t, "the port of the second for RTCP", merged[3].Port, 3)
	expect(t, "that port in the list that was handed out", known[1].Port, 1)
}

func TestWrongNameMeansTheOnlyTransport(t *testing.T) {
	bundled := description("client", mapping.Audio, mapping.Video)
	bundled.Bundle = []string{"video", "audio"}
	for owner, remote := range map[string]mapping.Session{"audio": description("client", mapping.Audio), "video": bundled} {
		x := exchange{remote: remote}
		err := x.trickle(mapping.Session{Media: []mapping.Media{{Name: "other", Transport: iceTransport("client", 4002)}}})
		expect(t, "the error", err, nil)
		expect(t, "the candidates of "+owner, len(x.remote.Named(owner).Transport.Candidates), 2)
	}
}
