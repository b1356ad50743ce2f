package negotiate

import (
	"slices"

	"jinglesip/mapping"
)

// numbering hands out payload types. A codec keeps its number unless that stands for another, as it may when two
// lines of a phone share one bundled transport.
type numbering map[uint8]mapping.Codec

// spareTypes are the dynamic payload types, and then the unassigned ones that do not look like RTCP.
var spareTypes = slices.Concat(span(96, 127), span(35, 63))

func span(first, last uint8) []uint8 {
	var list []uint8
	for id := first; id <= last; id++ {
		list = append(list, id)
	}
	return list
}

// looksLikeRTCP reports whether a payload type is one that RFC 5761 rules out.
func looksLikeRTCP(id uint8) bool { return 64 <= id && id <= 95 }

// numberingOf holds the numbers that the lines use. Where they disagree, the last counts. A line may be nil.
func numberingOf(lines ...*mapping.Media) numbering {
	n := numbering{}
	for _, line := range lines {
		if line == nil {
			continue
		}
		for _, c := range line.Codecs {
			n[c.ID] = c
		}
	}
	return n
}

// number gives each codec of a line its payload type. One for which none is left is dropped.
func (n numbering) number(codecs []mapping.Codec) []mapping.Codec {
	var list []mapping.Codec
	inLine := map[uint8]bool{}
	for _, c := range codecs {
		free := func(id uint8) bool {
			holder, taken := n[id]
			standsForAnother := taken && !same(holder, c)
			return !standsForAnother && !inLine[id] && !looksLikeRTCP(id)
		}
		if !free(c.ID) {
			spare := slices.IndexFunc(spareTypes, free)
			if spare < 0 {
				continue
			}
			c.ID = spareTypes[spare]
			c.Implied = false
		}
		n[c.ID] = c
		inLine[c.ID] = true
		list = append(list, c)
	}
	return list
}
