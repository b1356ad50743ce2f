package negotiate

import (
	"slices"

	"jinglesip/mapping"
)

const transportCC = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"

// What the gateway does itself on each leg. Descriptions are built from these lists alone, never copied from a peer's.
var (
	clientFeedback    = []string{"nack", "nack pli", "ccm fir", "goog-remb", "transport-cc"}
	sipFeedback       = []string{"nack", "nack pli", "ccm fir", "ccm tmmbr", "goog-remb"}
	offeredExtensions = []mapping.Extension{{ID: 3, URI: transportCC}}
)

// common is the feedback of a list that a line has too.
func common(feedback []string, line *mapping.Media) []string {
	return slices.DeleteFunc(slices.Clone(feedback), func(name string) bool { return !line.Supports(name) })
}

// extensionID is the number that a line gives an RTP header extension, or zero.
func extensionID(line *mapping.Media, uri string) uint8 {
	for _, e := range line.Extensions {
		if e.URI == uri {
			return e.ID
		}
	}
	return 0
}

// answeredExtensions are those of a client's offer that the gateway uses.
func answeredExtensions(offer *mapping.Media) []mapping.Extension {
	id := extensionID(offer, transportCC)
	if id == 0 || !offer.Supports("transport-cc") {
		return nil
	}
	return []mapping.Extension{{ID: id, URI: transportCC}}
}
