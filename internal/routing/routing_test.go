package routing

import (
	"fmt"
	"strings"
	"testing"

	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

const (
	alice = "alice@example.test"
	bob   = "bob@other.test"
)

var (
	pbx      = sipside.Peer{Trunk: "pbx"}
	provider = sipside.Peer{Trunk: "provider"}
	door     = sipside.Peer{Phone: "Door"}
)

func settings() *config.Config {
	onlyAlice := config.Peer{Users: []string{alice}}
	s := &config.Config{Extensions: map[string][]string{"4930123": {"carol@example.test"}, "100": {"dave@example.test"}}}
	s.XMPP.Domain = "sip.example.test"
	s.XMPP.UserDomains = []string{"example.test", "other.test"}
	s.Calls.Echo = true
	s.SIP.AllowedHosts = []string{"*.example.net", "*.0.2.9"}
	s.SIP.Phones = []config.Phone{{User: "Door", Peer: onlyAlice}, {User: "desk"}}
	s.SIP.Trunks = []config.Trunk{
		{Name: "pbx", URI: "sip:192.0.2.5:5080", Patterns: []string{"2[0-9][0-9]", "0800*"}},
		{Name: "provider", URI: "sip:sip.example.net", Patterns: []string{"0*"}, Peer: onlyAlice},
	}
	return s
}

func address(text string) mapping.Address {
	user, host, _ := strings.Cut(text, "@")
	return mapping.Address{User: user, Host: host}
}

func TestWhereAUserMayCall(t *testing.T) {
	table := New(settings())
	for _, row := range []struct{ user, dialled, want string }{
		{alice, "door", "[phone Door]"},
		{bob, "door", `"door" is no phone or number that you may call`},
		{bob, "nobody", `"nobody" is no phone or number that you may call`},
		{alice, "0800123", "[trunk pbx trunk provider]"},
		{bob, "0800123", "[trunk pbx]"},
		{alice, "0800123@provider", "[trunk provider]"},
		{bob, "200@192.0.2.5", "[trunk pbx]"},
		{bob, "030@sip.example.net", "bob@other.test may not call 030@sip.example.net"},
		{alice, "200@sip.example.net", `no phone is named "200@sip.example.net", and no trunk takes it`},
		{bob, "x@pbx.example.net", "[host pbx.example.net]"},
		{bob, "x@192.0.2.9", "bob@other.test may not call x@192.0.2.9: its host is not in sip.allowed_hosts"},
	} {
		targets, refusal := table.ToSIP(row.user, address(row.dialled))
		got := fmt.Sprint(targets)
		if refusal != nil {
			got = refusal.ForUser()
		}
		if got != row.want {
			t.Errorf("%s dials %s, and gets %s", row.user, row.dialled, got)
		}
	}
}

func TestCallerAppearsAsTheAddressThatCallsItBack(t *testing.T) {
	table := New(settings())
	for _, row := range []struct {
		peer         sipside.Peer
		caller, want string
	}{
		{door, "Door", "door@"},
		{pbx, "200", "200@"},
		{provider, "200", `200\40provider@`},
		{pbx, "door", `door\40pbx@`},
		{pbx, "echo", `echo\40pbx@`},
		{pbx, "", "anonymous-"},
	} {
		if got := table.Contact(row.peer, row.caller); !strings.HasPrefix(got, row.want) {
			t.Errorf("%q from %v appears as %s", row.caller, row.peer, got)
		}
	}
	for user, want := range map[string]string{alice: "alice", bob: bob, "100@example.test": "100@example.test"} {
		if got := table.SIPName(user); got != want {
			t.Errorf("%s appears as %s", user, got)
		}
	}
}

func TestWhomACallFromSIPRings(t *testing.T) {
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
		s := settings()
		s.SIP.Trunks[0].DefaultCallee = row.defaultCallee
		callee := New(s).ToXMPP(pbx, mapping.Address{User: row.dialled}, row.account)
		rung := strings.Join(callee.Users, " ")
		if callee.StandIns != nil {
			rung += ", else " + strings.Join(callee.StandIns, " ")
		}
		if callee.Echo {
			rung += "echo"
		}
		if rung = strings.ReplaceAll(rung, "@example.test", ""); rung != row.rung {
			t.Errorf("%s rings %q, and not %q", row.name, rung, row.rung)
		}
	}
}
