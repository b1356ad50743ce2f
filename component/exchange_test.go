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
