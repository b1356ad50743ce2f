package mapping

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"jinglesip/internal/base/xmltree"
)

// Monal names format parameters after the fields of its SDP library: with underscores, the H.264 profile in decimal and
// flags as "true". It garbles the standard names, and any list of two or more that it does not know.
var (
	monalRenamed = []string{"packetization-mode", "level-asymmetry-allowed", "profile-level-id", "max-fs", "max-cpb", "max-dpb", "max-br", "max-mbps", "max-fr"}
	monalFlags   = []string{"level-asymmetry-allowed", "usedtx", "stereo", "useinbandfec", "cbr"}
	monalKept    = []string{"maxplaybackrate", "maxaveragebitrate", "minptime", "profile-id"}
)

func standardName(monal string) (string, bool) {
	name := strings.ReplaceAll(monal, "_", "-")
	return name, name != monal && slices.Contains(monalRenamed, name)
}

func usesMonalSpelling(jingle *xmltree.Element) bool {
	for content := range jingle.All("content") {
		for payloadType := range content.Child("description").All("payload-type") {
			for parameter := range payloadType.All("parameter") {
				if _, renamed := standardName(parameter.Attr("name")); renamed {
					return true
				}
			}
		}
	}
	return false
}

func fromMonal(params []Param) (standard []Param) {
	for _, p := range params {
		if name, renamed := standardName(p.Name); renamed {
			if p.Name = name; name == h264ProfileParam {
				p.Value = fmt.Sprintf("%06x", number[uint32](p.Value))
			}
		}
		if flag, err := strconv.ParseBool(p.Value); err == nil && slices.Contains(monalFlags, p.Name) {
			p.Value = map[bool]string{false: "0", true: "1"}[flag]
		}
		if p.Name == "dtmp_tones" { // sic
			p.Name = ""
		}
		if !slices.Contains(standard, p) { // it repeats the profile
			standard = append(standard, p)
		}
	}
	return standard
}

func toMonal(params []Param) (monal []Param) {
	for _, p := range params {
		p.Name = strings.ToLower(p.Name)
		switch {
		case slices.Contains(monalFlags, p.Name):
			p.Value = strconv.FormatBool(p.Value == "1")
		case p.Name == h264ProfileParam:
			id, _ := strconv.ParseUint(p.Value, 16, 24)
			p.Value = decimal(id)
		case !slices.Contains(monalRenamed, p.Name) && !slices.Contains(monalKept, p.Name):
			continue
		}
		if slices.Contains(monalRenamed, p.Name) {
			p.Name = strings.ReplaceAll(p.Name, "-", "_")
		}
		monal = append(monal, p)
	}
	return monal
}
