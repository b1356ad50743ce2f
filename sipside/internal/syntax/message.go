// Package syntax reads and writes SIP messages by the grammar of RFC 3261.
//
// It cuts a message into headers itself, and keeps their text in one of sipgo's messages. sipgo's parser would refuse
// a whole message for one faulty header, misread folds and quoted parameters, and write Via back in a form of its own.
package syntax

import (
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// Message is a request or a response.
type Message struct {
	// Method is that of the request, or of the request that the response answers.
	Method sip.RequestMethod
	// URI is a request's target.
	URI URI
	// Status and Reason are a response's.
	Status int
	Reason string

	Via      Via // the topmost
	From, To Address
	CallID   string
	Seq      uint32

	// Faults say which parts could not be read, and were left out. They quote nothing of the message but header names.
	Faults []string

	text sip.Message
}

// SipgoRequest is the request as sipgo's transactions take it. It is nil for a response.
func (m *Message) SipgoRequest() *sip.Request {
	request, _ := m.text.(*sip.Request)
	return request
}

// SipgoResponse is the response as sipgo's transactions take it. It is nil for a request.
func (m *Message) SipgoResponse() *sip.Response {
	response, _ := m.text.(*sip.Response)
	return response
}

// IsRequest tells a request from a response.
func (m *Message) IsRequest() bool { return m.SipgoRequest() != nil }

// String writes the message out.
func (m *Message) String() string { return m.text.String() }

// Body is what follows the headers.
func (m *Message) Body() []byte { return m.text.Body() }

// Values lists the text of each header of a name. A header in compact form is found by its full name.
func (m *Message) Values(name string) []string {
	var values []string
	for _, header := range m.text.GetHeaders(name) {
		values = append(values, header.Value())
	}
	return values
}

// Value is the text of the first header of a name, or "".
func (m *Message) Value(name string) string {
	if values := m.Values(name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Number reads the first header of a name as the function Number does.
func (m *Message) Number(name string) (n int, ok bool) { return Number(m.Value(name)) }

// List gives the comma-separated items of all headers of a name.
func (m *Message) List(name string) []string {
	var items []string
	for _, value := range m.Values(name) {
		for _, item := range split(value, ',') {
			if trim(item) != "" {
				items = append(items, trim(item))
			}
		}
	}
	return items
}

// Tokens lists the words of all headers of a name, in lower case.
func (m *Message) Tokens(name string) []string {
	text := strings.ToLower(strings.Join(m.Values(name), ","))
	return strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(",;"+whitespace, r) })
}

// HasToken reports whether a header of that name lists a word, which is given in lower case.
func (m *Message) HasToken(name, token string) bool { return slices.Contains(m.Tokens(name), token) }

// Addresses lists the addresses in all headers of a name, without those whose URI cannot be read.
func (m *Message) Addresses(name string) []Address {
	var addresses []Address
	for _, value := range m.Values(name) {
		addresses = append(addresses, parseAddresses(value)...)
	}
	return slices.DeleteFunc(addresses, func(a Address) bool { return !a.URI.IsValid() && !a.IsWildcard() })
}

// Vias lists the hops of a request, the nearest first.
func (m *Message) Vias() []Via {
	var vias []Via
	for _, item := range m.List("Via") {
		vias = append(vias, parseVia(item))
	}
	return vias
}
