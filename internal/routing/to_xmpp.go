package routing

import (
	"net/netip"
	"slices"
	"strings"

	"mellium.im/xmpp/jid"

	"jinglesip/mapping"
	"jinglesip/sipside"
)

// Callee is whom a request from SIP reaches. The zero value is nobody.
type Callee struct {
	Echo bool
	// Users are bare JIDs.
	Users []string
	// StandIns take their place if the XMPP server has no such user.
	StandIns []string
}

// ToXMPP routes a peer's request. One that names nobody here goes to the extension of the account, if it was sent to a
// trunk's registration, or else to the peer's default_callee.
func (t *Table) ToXMPP(peer sipside.Peer, a mapping.Address, account string) Callee {
	s := t.settings
	options := t.Options(peer)
	dialled := t.Named(a)
	name := strings.ToLower(a.User)
	account = strings.ToLower(account)

	var fallback Callee
	switch {
	case dialled.Echo || s.Extensions[name] != nil:
		return dialled
	case account != "" && s.Extensions[account] != nil:
		fallback = Callee{Users: s.Extensions[account]}
	case options.DefaultCallee != "":
		fallback = t.Named(mapping.Address{User: options.DefaultCallee})
	default:
		return dialled
	}
	if len(dialled.Users) == 0 || name == account || isNumberOrAddress(name) {
		return fallback
	}
	// Only the XMPP server knows whether a user has this name.
	dialled.StandIns = fallback.Users
	return dialled
}

// isNumberOrAddress reports whether a name is a telephone number, or the IP address that some bells dial.
func isNumberOrAddress(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil || strings.Trim(name, "0123456789+*#-.()") == ""
}

// Named finds whom a SIP address itself stands for: an extension, the echo, or the user of that name.
func (t *Table) Named(a mapping.Address) Callee {
	s := t.settings
	name := strings.ToLower(a.User)
	if users := s.Extensions[name]; users != nil {
		return Callee{Users: users}
	}
	if t.IsEcho(name) {
		return Callee{Echo: true}
	}
	domain := s.XMPP.UserDomains[0]
	if host, _, _ := strings.Cut(a.Host, ":"); slices.Contains(s.XMPP.UserDomains, host) {
		domain = host
	}
	if i := strings.LastIndex(name, "@"); i >= 0 && slices.Contains(s.XMPP.UserDomains, name[i+1:]) {
		domain = name[i+1:]
		name = name[:i]
	}
	if name == "" {
		return Callee{}
	}
	if user, err := (mapping.Address{User: name}).JID(domain); err == nil {
		return Callee{Users: []string{user}}
	}
	// That refuses the scripts that the gateway's own addresses must avoid. A callee may have any.
	if user, err := jid.New(name, domain, ""); err == nil {
		return Callee{Users: []string{user.String()}}
	}
	return Callee{}
}
