package component

import (
	"regexp"
	"slices"
	"strings"
	"time"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
)

const (
	// tapLinger is how long a tap goes on after its call, for the replies to the hang-up.
	tapLinger    = 5 * time.Second
	maxLingering = 16
	// maxBacklog bounds the stanzas that wait for Tap to be called.
	maxBacklog = 16
	// maxTappedRequests bounds the IQs of one call whose replies are awaited.
	maxTappedRequests = 256

	blanked = "[blanked]"
)

// Stanza is one stanza of a call, for a trace. Keys, ICE passwords, pressed digits and chat bodies are blanked in it.
type Stanza struct {
	At       time.Time
	Outgoing bool
	From, To string
	Summary  string // a word or two, such as "session-initiate" or "result"
	XML      string
}

// Tap passes the leg's stanzas to sink: those that it has had so far, and the rest until shortly after its end. It
// should be called as soon as the leg exists. sink must not block.
func (l *Leg) Tap(sink func(Stanza)) {
	l.component.loop.Post(func() {
		l.tap.sink = sink
		for _, stanza := range l.tap.backlog {
			sink(stanza)
		}
		l.tap.backlog = nil
	})
}

// tap collects the stanzas of one call.
type tap struct {
	sid      string
	pairs    []pair // the users and contacts under which taps lists it
	sink     func(Stanza)
	backlog  []Stanza
	requests []string // the ids of the call's IQs that await a reply
	linger   mailbox.Timer
}

// taps finds the taps of the calls between a user and a contact.
type taps map[pair][]*tap

// openTap starts to collect what passes between a user and the leg's contact.
func (l *Leg) openTap(user address) {
	p := pair{user: user, contact: l.state.Local.bare()}
	if !slices.Contains(l.tap.pairs, p) {
		l.tap.sid = l.state.SID
		l.tap.pairs = append(l.tap.pairs, p)
		l.component.taps[p] = append(l.component.taps[p], &l.tap)
	}
}

// tapFirstStanza records the stanza that has begun a user's call, and so came before its tap.
func (l *Leg) tapFirstStanza(s received) {
	l.openTap(s.from.bare())
	l.tap.record(s.Element, false)
}

// closeTapSoon is for a leg that has ended. Only a few taps of a user and a contact linger, so that a flood of refused
// calls stays cheap.
func (l *Leg) closeTapSoon() {
	isCrowded := func(p pair) bool { return len(l.component.taps[p]) > maxLingering }
	if slices.ContainsFunc(l.tap.pairs, isCrowded) {
		l.closeTap()
		return
	}
	l.tap.linger.Set(l.component.loop, tapLinger, l.closeTap)
}

func (l *Leg) closeTap() {
	all := l.component.taps
	for _, p := range l.tap.pairs {
		all[p] = without(all[p], &l.tap)
		if len(all[p]) == 0 {
			delete(all, p)
		}
	}
	l.tap.pairs = nil
}

// record gives a stanza to the taps of the calls that it belongs to.
func (all taps) record(e *xmltree.Element, outgoing bool) {
	user, contact := address(e.Attr("from")), address(e.Attr("to"))
	if outgoing {
		user, contact = contact, user
	}
	for _, t := range all[pair{user: user.bare(), contact: contact.bare()}] {
		if t.owns(e) {
			t.record(e, outgoing)
		}
	}
}

// owns reports whether a stanza between the call's parties is part of the call. Chat is, since it may press keys.
func (t *tap) owns(e *xmltree.Element) bool {
	switch {
	case e.Name == "iq" && (isResult(e) || isError(e)):
		return slices.Contains(t.requests, e.Attr("id"))
	case e.Name == "iq":
		return e.Child("jingle").Attr("sid") == t.sid
	case e.In(nsMessageInitiation) != nil:
		return e.In(nsMessageInitiation).Attr("id") == t.sid
	}
	return e.Name == "message" && (e.Child("body") != nil || isError(e))
}

func (t *tap) record(e *xmltree.Element, outgoing bool) {
	if e.Name == "iq" {
		t.trackRequest(e)
	}
	if t.sink == nil && len(t.backlog) == maxBacklog {
		return
	}
	stanza := Stanza{
		At:       time.Now(),
		Outgoing: outgoing,
		From:     e.Attr("from"),
		To:       e.Attr("to"),
		Summary:  summarise(e),
		XML:      withoutSecrets(e).String(),
	}
	if t.sink == nil {
		t.backlog = append(t.backlog, stanza)
	} else {
		t.sink(stanza)
	}
}

func (t *tap) trackRequest(iq *xmltree.Element) {
	id := iq.Attr("id")
	if isResult(iq) || isError(iq) {
		t.requests = without(t.requests, id)
		return
	}
	if len(t.requests) == maxTappedRequests { // Monal leaves many unanswered.
		t.requests = t.requests[1:]
	}
	t.requests = append(t.requests, id)
}

func summarise(e *xmltree.Element) string {
	const longest = 40
	var summary string
	switch {
	case isError(e):
		summary = "error " + string(errorCondition(e))
	case isResult(e):
		summary = "result"
	case e.Name == "iq":
		summary = e.Child("jingle").Attr("action")
	case e.In(nsMessageInitiation) != nil:
		summary = e.In(nsMessageInitiation).Name
	default:
		summary = "chat"
	}
	return strings.ToValidUTF8(summary[:min(len(summary), longest)], "")
}

// withoutSecrets returns a copy that may be shown.
func withoutSecrets(stanza *xmltree.Element) *xmltree.Element {
	if stanza.Name != "message" || stanza.In(nsMessageInitiation) != nil {
		return blankSecrets(stanza)
	}
	// A chat message may repeat its text in any of its other children.
	shown := &xmltree.Element{Name: stanza.Name, Attrs: stanza.Attrs}
	if isError(stanza) {
		return shown.Add(stanzaError{condition: errorCondition(stanza)}.element())
	}
	return shown.Add(xmltree.New("", "body").WithText(blanked))
}

var (
	// secretAttributes are those of ICE, of SDES and of XEP-0181.
	secretAttributes = []string{"pwd", "key-params", "code"}
	// secretInSDP matches the same in the text of Jingle SDP Content.
	secretInSDP = regexp.MustCompile(`(?im)(inline:|ice-pwd\s*:|^\s*k=).*$`)
)

func blankSecrets(e *xmltree.Element) *xmltree.Element {
	shown := &xmltree.Element{Space: e.Space, Name: e.Name, Attrs: slices.Clone(e.Attrs)}
	for i, attribute := range shown.Attrs {
		if slices.Contains(secretAttributes, attribute.Name.Local) {
			shown.Attrs[i].Value = blanked
		}
	}
	switch {
	case e.Name == "body":
		return shown.WithText(blanked)
	case strings.TrimSpace(e.Text) != "":
		shown.Text = secretInSDP.ReplaceAllString(e.Text, "${1}"+blanked)
	}
	for _, child := range e.Children {
		shown.Add(blankSecrets(child))
	}
	return shown
}
