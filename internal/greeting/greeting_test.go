package greeting

import (
	"strings"
	"testing"

	"jinglesip/internal/config"
	"jinglesip/internal/routing"
)

func TestGreetingSaysWhatTheContactCanDo(t *testing.T) {
	front := config.Phone{User: "door", Name: "Front door", Peer: config.Peer{
		Users:    []string{"alice@a.test"},
		Snapshot: config.SnapshotFromEarlyVideo,
		Commands: map[string]config.Command{"open": {Keys: "7391#"}},
	}}
	routes := routing.New(&config.Config{
		Calls: config.Calls{Echo: true},
		SIP:   config.SIP{Phones: []config.Phone{front, {User: "desk"}}, Trunks: []config.Trunk{{Name: "pbx", URI: "sip:pbx.test"}}},
	})
	for _, c := range []struct {
		user, contact string
		has, lacks    []string // Without has, there is no greeting.
	}{
		{"alice@a.test", "door@sip.test", []string{"This is Front door.", "a picture", "• open", "OMEMO"}, []string{"7391"}},
		{"bob@a.test", "desk@sip.test", []string{"This is desk.", "OMEMO"}, []string{"picture", "words"}},
		{"bob@a.test", "200@sip.test", []string{"This is 200.", "OMEMO"}, nil},
		{"bob@a.test", "door@sip.test", nil, nil},
		{"bob@a.test", "echo@sip.test", nil, nil},
		{"bob@a.test", "sip.test", nil, nil},
	} {
		text, ok := For(routes, c.user, c.contact)
		if ok != (c.has != nil) {
			t.Errorf("%s greets %s with %q", c.contact, c.user, text)
		}
		for _, part := range c.has {
			if !strings.Contains(text, part) {
				t.Errorf("%q is missing from %q", part, text)
			}
		}
		for _, part := range c.lacks {
			if strings.Contains(text, part) {
				t.Errorf("%q is in %q", part, text)
			}
		}
	}
}
