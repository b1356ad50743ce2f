package call

import (
	"fmt"
	"strings"
	"testing"

	"jinglesip/component"
	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

func TestWhomACallFromSIPRings(t *testing.T) {
	s := settings(t, `extensions = {"4930123" = ["carol@example.test"], "100" = ["dave@example.test"]}`)
	for _, row := range []struct{ name, dialled, account, defaultCallee, rung string }{
		{name: "an extension", dialled: "100", account: "4930123", rung: "dave"},
		{name: "a number that is a user's name", dialled: "1001", rung: "1001"},
		{name: "the account with a plus", dialled: "+4930123", account: "4930123", rung: "carol"},
		{name: "a forwarded call", dialled: "0171555", account: "4930123", defaultCallee: "100", rung: "carol"},
		{name: "a To without a user", account: "4930123", rung: "carol"},
		{name: "a name through the account", dialled: "Alice", account: "4930123", rung: "alice, else carol"},
		{name: "echo through the account", dialled: "echo", account: "4930123", rung: "echo"},
		{name: "an account without an extension", dialled: "k7gw", account: "k7gw", defaultCallee: "alice", rung: "alice"},
		{name: "a bare address", defaultCallee: "100", rung: "dave"},
		{name: "an address as the user", dialled: "192.0.2.1", defaultCallee: "bob@other.test", rung: "bob@other.test"},
		{name: "a bare address for echo", defaultCallee: "echo", rung: "echo"},
		{name: "a bare address without a default"},
	} {
		invite := sipside.Invite{Callee: mapping.Address{User: row.dialled}, Account: row.account}
		callee := calleeOf(s, invite, config.Peer{DefaultCallee: row.defaultCallee})
		rung := strings.Join(callee.users, " ")
		if callee.standIns != nil {
			rung += ", else " + strings.Join(callee.standIns, " ")
		}
		if callee.echo {
			rung += "echo"
		}
		if rung = strings.ReplaceAll(rung, "@example.test", ""); rung != row.rung {
			t.Errorf("%s rings %q, and not %q", row.name, rung, row.rung)
		}
	}
}

func TestDefaultCalleeIsRungWhenTheServerKnowsNoSuchUser(t *testing.T) {
	play(t, `sip.trunks = [{name = "a", uri = "sip:127.0.0.1", default_callee = "alice"}]`, func(s scene) {
		bounce := component.Event{Type: component.Ended, Reason: mapping.Reason{Condition: mapping.Gone}}
		s.invite("reception")
		s.fromClient(bounce)
		if len(s.xmpp) != 2 || fmt.Sprint(s.xmpp[0].users, s.xmpp[1].users) != "[reception@example.test] [alice@example.test]" {
			t.Fatalf("the legs are %+v", s.xmpp)
		}
		s.fromClient(bounce)
		s.expectEnded(outcomeUnreachable, "")
	})
}
