package sipside

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// Refusal is a failed login, or a call that was turned away before Config.Incoming saw it.
type Refusal struct {
	// At is the last of the Count times that it has happened.
	At     time.Time
	Count  int
	Source netip.Addr
	// User is a configured phone's, or "". A name that is no phone's is never kept, since people type passwords there.
	User   string
	Method string
	Reason string
}

const maxRefusals = 50

// refusalLog belongs to the loop.
type refusalLog struct {
	recent []Refusal // the newest first
	// lastOfPhone cannot be pushed out by strangers.
	lastOfPhone map[string]Refusal
}

// Refusals lists the latest 50, the newest first. After them comes the last refused registration of each other phone
// that has not registered since.
func (s *Server) Refusals() (list []Refusal) {
	s.loop.Wait(func() {
		list = slices.Clone(s.refusals.recent)
		for _, last := range s.refusals.lastOfPhone {
			if !slices.ContainsFunc(s.refusals.recent, last.isLike) {
				list = append(list, last)
			}
		}
	})
	slices.SortStableFunc(list, func(a, b Refusal) int { return b.At.Compare(a.At) })
	return list
}

func (r Refusal) isLike(other Refusal) bool {
	return r.Source == other.Source && r.User == other.User && r.Method == other.Method && r.Reason == other.Reason
}

func (l *refusalLog) add(refusal Refusal) {
	if i := slices.IndexFunc(l.recent, refusal.isLike); i >= 0 {
		refusal.Count += l.recent[i].Count
		l.recent = slices.Delete(l.recent, i, i+1)
	}
	l.recent = slices.Insert(l.recent, 0, refusal)
	l.recent = l.recent[:min(len(l.recent), maxRefusals)]
	if refusal.User != "" && refusal.Method == string(sip.REGISTER) {
		l.lastOfPhone[refusal.User] = refusal
	}
}

// forgive follows a phone's registration.
func (l *refusalLog) forgive(user string) { delete(l.lastOfPhone, user) }

func (l *refusalLog) dropUnknownPhones(phones phoneBook) {
	maps.DeleteFunc(l.lastOfPhone, func(user string, _ Refusal) bool { return phones.named(user).User != user })
}

func (s *Server) noteRefusal(r *incoming, phone, reason string) {
	s.refusals.add(Refusal{
		At:     time.Now(),
		Count:  1,
		Source: r.from.Remote.Addr(),
		User:   phone,
		Method: fmt.Sprintf("%.20s", r.Method),
		Reason: fmt.Sprintf("%.200s", mapping.Printable(reason)),
	})
}

// turnAway refuses a request, and tells the operator what it tells the peer.
func (s *Server) turnAway(r *incoming, phone string, status int, why string) {
	s.noteRefusal(r, phone, why)
	r.refuse(status, why)
}

// noteFailedLogin tells the operator more than the peer may learn. phone is the one that has the digest's user, if any.
func (s *Server) noteFailedLogin(r *incoming, phone Phone) {
	named := s.phones.named(r.From.URI.Address().User)
	switch {
	case phone.User != "":
		s.noteRefusal(r, phone.User, "wrong password")
	case named.User != "":
		s.noteRefusal(r, named.User, "wrong name for logging in: it must be the phone's auth_username, or else its user")
	default:
		s.noteRefusal(r, "", "no phone has that user name")
	}
}

// noteStranger follows a challenge. A PBX that is missing from trust gets nothing else, and never logs in.
func (s *Server) noteStranger(r *incoming, hasCredentials bool) {
	namesPhone := s.phones.named(r.From.URI.Address().User).User != ""
	if r.Method == sip.INVITE && !hasCredentials && !namesPhone {
		s.noteRefusal(r, "", "the address is in no trunk's trust, and From names no phone")
	}
}
