package component

import "strings"

// address is a JID as the server has normalised it. mellium's parser refuses some that servers deliver.
//
// In this package a user is a bare JID at one of the users' domains, a device is one of a user's full JIDs, and a
// contact is a JID under the gateway's domain.
type address string

// contactResource is the one resource that each contact has.
const contactResource = "sip"

func (a address) bare() address {
	bare, _, _ := strings.Cut(string(a), "/")
	return address(bare)
}

func (a address) isBare() bool { return a == a.bare() }

// local is the part before the "@", and is empty for a domain.
func (a address) local() string {
	local, _, found := strings.Cut(string(a.bare()), "@")
	if !found {
		return ""
	}
	return local
}

func (a address) domain() string {
	bare := string(a.bare())
	if _, domain, found := strings.Cut(bare, "@"); found {
		return domain
	}
	return bare
}

// withResource is the full JID of a contact.
func (a address) withResource() address { return a.bare() + "/" + contactResource }

// pair is a user and a contact, both bare.
type pair struct{ user, contact address }
