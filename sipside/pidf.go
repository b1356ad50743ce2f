package sipside

import (
	"fmt"
	"html"
	"strings"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

const typePIDF = "application/pidf+xml"

// Presence is what a watcher is told of a user. The zero value is closed.
type Presence struct {
	Open bool
	// Activity is "", "away" or "busy" (RFC 4480).
	Activity string
	Note     string
}

// pidf writes the presence of an entity, which is a URI, as a document of RFC 3863.
func (p Presence) pidf(entity string) syntax.Body {
	basic := "closed"
	if p.Open {
		basic = "open"
	}
	var note string
	if p.Note != "" {
		note = "<note>" + xmlText(p.Note) + "</note>"
	}
	var b strings.Builder
	b.WriteString(`<?xml version="1.0" encoding="UTF-8"?>` + "\r\n")
	b.WriteString(`<presence xmlns="urn:ietf:params:xml:ns:pidf"`)
	if p.Activity != "" {
		b.WriteString(` xmlns:dm="urn:ietf:params:xml:ns:pidf:data-model" xmlns:rpid="urn:ietf:params:xml:ns:pidf:rpid"`)
	}
	fmt.Fprintf(&b, ` entity="%s">`+"\r\n", xmlText(entity))
	fmt.Fprintf(&b, `<tuple id="xmpp"><status><basic>%s</basic></status>%s</tuple>`+"\r\n", basic, note)
	switch p.Activity {
	case "away", "busy":
		fmt.Fprintf(&b, `<dm:person id="user"><rpid:activities><rpid:%s/></rpid:activities></dm:person>`+"\r\n", p.Activity)
	}
	b.WriteString("</presence>\r\n")
	return syntax.Body{Type: typePIDF, Text: b.String()}
}

func xmlText(text string) string { return html.EscapeString(mapping.Printable(text)) }
