package routing

import (
	"fmt"
	"strings"
	"testing"

	"jinglesip/sipside"
)

var desk = sipside.Peer{Phone: "desk"}

// transferring lets the desk phone transfer.
func transferring() *Table {
	s := settings()
	s.SIP.Phones[1].Transfer = true
	return New(s)
}

func shown(result any, refusal *Refusal) string {
	if refusal != nil {
		return refusal.Cause
	}
	return fmt.Sprint(result)
}

func TestWhereAPeerMayTransfer(t *testing.T) {
	for _, row := range []struct {
		from           sipside.Peer
		user, to, want string
	}{
		{pbx, bob, "201@pbx", "[trunk pbx]"},
		{pbx, bob, "201", "[trunk pbx]"},
		{pbx, alice, "0800123", "[trunk pbx]"},
		{pbx, alice, "0900123@pbx", "trunk pbx does not have the setting transfer"},
		{pbx, alice, "0900123", "does not have"},
		{pbx, alice, "door", "does not have"},
		{door, alice, "201", "phone Door does not have"},
		{door, alice, "door", "does not have"},
		{sipside.Peer{}, alice, "x@pbx.example.net", "does not have"},
		{desk, alice, "0900123", "[trunk provider]"},
		{desk, bob, "0900123", "bob@other.test may not call 0900123"},
		{desk, alice, "x@elsewhere.test", "sip.allowed_hosts"},
	} {
		if got := shown(transferring().Transfer(row.from, row.user, address(row.to))); !strings.Contains(got, row.want) {
			t.Errorf("%v transfers %s to %s, and gets %s", row.from, row.user, row.to, got)
		}
	}
}

func TestWhoMayReplaceALeg(t *testing.T) {
	s := settings()
	s.SIP.Phones[0].Transfer = true
	for _, row := range []struct {
		sender, present sipside.Peer
		user            string
		may             bool
	}{{pbx, pbx, bob, true}, {desk, desk, bob, true}, {desk, door, alice, false}, {door, pbx, alice, true}, {door, pbx, bob, false}} {
		if refusal := New(s).MayReplace(row.sender, row.present, row.user); (refusal == nil) != row.may {
			t.Errorf("%+v gives %v", row, refusal)
		}
	}
}

func TestWhereAUserMayRefer(t *testing.T) {
	for _, row := range []struct {
		party          sipside.Peer
		user, to, want string
	}{
		{pbx, bob, "201", "201@pbx"},
		{provider, alice, "0800123", "0800123@provider"},
		{door, alice, "100", "100"},
		{door, alice, "carol", "carol"},
		{door, alice, bob, bob},
		{pbx, bob, "0900123", "bob@other.test may not call 0900123"},
		{pbx, alice, "desk", "desk is a phone of the gateway's, which only XMPP users can call"},
	} {
		if got := shown(transferring().ReferTo(row.party, row.user, address(row.to))); got != row.want {
			t.Errorf("%s refers %v to %s, and gets %s", row.user, row.party, row.to, got)
		}
	}
}
