package call

import (
	"net/netip"
	"slices"
	"strings"

	"mellium.im/xmpp/jid"

	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// callee is whom a call from SIP rings. The zero value is nobody.
type callee struct {
	echo  bool
	users []string
	// standIns are rung if the XMPP server has no such user.
	standIns []string
}

// calleeOf routes a call from SIP. One that names nobody here goes to the extension of the account that it was sent
// to, or else to the peer's default_callee.
func calleeOf(s *config.Config, invite sipside.Invite, options config.Peer) callee {
	dialled := routeToXMPP(s, invite.Callee)
	name := strings.ToLower(invite.Callee.User)
	account := strings.ToLower(invite.Account)

	var fallback callee
	switch {
	case dialled.echo || s.Extensions[name] != nil:
		return dialled
	case account != "" && s.Extensions[account] != nil:
		fallback = callee{users: s.Extensions[account]}
	case options.DefaultCallee != "":
		fallback = routeToXMPP(s, mapping.Address{User: options.DefaultCallee})
	default:
		return dialled
	}
	if len(dialled.users) == 0 || name == account || isNumberOrAddress(name) {
		return fallback
	}
	// Only the XMPP server knows whether a user has this name.
	dialled.standIns = fallback.users
	return dialled
}

// isNumberOrAddress reports whether a name is a telephone number, or the IP address that some bells dial.
func isNumberOrAddress(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil || strings.Trim(name, "0123456789+*#-.()") == ""
}

// routeToXMPP finds whom a SIP address stands for.
func routeToXMPP(s *config.Config, a mapping.Address) callee {
	name := strings.ToLower(a.User)
	if users := s.Extensions[name]; users != nil {
		return callee{users: users}
	}
	if isEcho(s, name) {
		return callee{echo: true}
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
		return callee{}
	}
	if user, err := (mapping.Address{User: name}).JID(domain); err == nil {
		return callee{users: []string{user}}
	}
	// That refuses the scripts that the gateway's own addresses must avoid. A callee may have any.
	if user, err := jid.New(name, domain, ""); err == nil {
		return callee{users: []string{user.String()}}
	}
	return callee{}
}
